"""OMP's choice of an atom from a float16 product, which a GPU runs on its tensor cores. The choice is exact.

The atoms and the residual are scaled to one length and rounded to float16, so their product holds every
cosine to within `_error`. That bounds each score from above. The product is never stored: `screen_atoms`
keeps only the two largest bounds of each bin of BIN neighbouring atoms. The step's kernel then rescores atoms
in float32, from the largest bound on, until no bound exceeds the best score. NaN counts as the largest bound.

A complex atom is rounded as a real one of twice the length. The residuals r and -i r then give the real and
the imaginary part of its cosine.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from greedy_ops.kernels._launch import kernel, launch, number
from greedy_ops.kernels._tiles import Tile, ceil_div, power_of_two
from greedy_ops.kernels.math import _field as field
from greedy_ops.kernels.math._field import INF, below, dot, load, load_real, root, scaled, store, vector_of
from greedy_ops.kernels.math._schedule import Schedule, rows_at
from greedy_ops.kernels.solvers._best_atom import no_atom, peak, rescore, score_keys
from greedy_ops.kernels.solvers._omp_result import any_of

BIN = tl.constexpr(32)
"""The atoms in a bin. An atom's place in its bin replaces the lowest bits of its bound."""

_LENGTH = tl.constexpr(128.0)
"""The length of a rounded vector. Few of its entries are subnormal."""

_LEAST_LENGTH = 2.0**-55
"""A shorter atom counts as this long, since the squares of its entries may have underflowed."""

SHORT_TILE = {"SIGNALS": 128, "SPAN": 64, "SWEEP": 512, "num_warps": 8, "num_stages": 3}
LONG_TILE = {"SIGNALS": 256, "SPAN": 128, "TERMS": 32, "num_warps": 8, "num_stages": 4}


class Screen(NamedTuple):
    """The buffers of a screened solve. Zeros pad the atoms and the residuals to whole tiles."""

    atoms: Any  # (G, padded_N, reals) in float16
    lengths: Any  # (G, padded_N), the norms that the atoms had before they were scaled
    residuals: Any  # (B, parts, reals) in float16. Each step writes them for the next.
    norm_ptr: Any  # (B,), the norm that the residuals had before they were scaled
    peaks: Any  # (B, bins, 2), the bits of each bin's two largest bounds, for a residual of norm _LENGTH
    error_ptr: Any
    parts: int  # the real vectors in a problem: one for each signal, or two if it is complex
    reals: int  # the padded length of a rounded vector
    bins: int


def _error(terms: int, parts: int) -> float:
    """Bounds the error of a cosine that sums `terms` products, and of the 2-norm of `parts` such cosines."""
    roundings = 2.01 * 2.0**-11  # of both operands
    sums = (math.sqrt(2) * terms + 64) * 2.0**-23  # tensor cores truncate; the 64 is for the rescoring
    subnormals = 2 * math.sqrt(terms * parts) * 2.0**-14 / _LENGTH.value  # some GPUs flush them to 0
    return roundings + sums + subnormals


@functools.cache
def product_tile(reals: int, per_group: int, parts: int, *, amd: bool) -> Tile:
    """A program multiplies SIGNALS residuals by SWEEP atoms, SPAN atoms and TERMS entries at a time.

    Residuals that are one such tile are RESIDENT: they are read once for all the program's atoms.
    """
    resident = reals <= 128 and parts == 1
    tile: Tile = {"ROWS": 1, "RESIDENT": resident, "SEVERAL_PARTS": parts > 1}
    tile |= SHORT_TILE | {"TERMS": max(power_of_two(reals), 16)} if resident else LONG_TILE
    if parts > 1 or amd:
        tile["SPAN"] = min(tile["SPAN"], 128)
    if per_group <= 32:  # reading the atoms takes longer than multiplying them
        tile |= {"SIGNALS": 16, "SPAN": 64, "SWEEP": 64, "num_warps": 4, "num_stages": 3}
        tile["TERMS"] = tile["TERMS"] if resident else 128
    return {"SWEEP": tile["SPAN"]} | tile | ({"num_stages": 2} if amd else {})


def prepare(A: Tensor, y: Tensor, L: int) -> tuple[Screen, Tile]:
    """Returns the rounded atoms with the buffers for the signals y, and the tile of their product."""
    (groups, m, n_atoms), batch, width = A.shape, y.shape[0], 1 + A.is_complex()
    parts = L * width
    tile = product_tile(m * width, batch // groups, parts, amd=bool(torch.version.hip))
    reals, padded_N = ceil_div(m * width, tile["TERMS"]) * tile["TERMS"], ceil_div(n_atoms, 256) * 256
    entries = torch.view_as_real(A.mT) if A.is_complex() else A.mT.unsqueeze(-1)
    # On a GPU, neither the norm nor the division makes a float32 copy of a half-precision A.
    lengths = torch.linalg.vector_norm(entries, dim=(2, 3), keepdim=True, dtype=torch.float32)
    lengths.clamp_(min=_LEAST_LENGTH)
    atoms = y.new_zeros(groups, padded_N, reals // width, width, dtype=torch.float16)
    torch.div(entries, lengths / _LENGTH.value, out=atoms[:, :n_atoms, :m])
    screen = Screen(
        atoms=atoms.flatten(2),
        lengths=torch.nn.functional.pad(lengths.flatten(1), (0, padded_N - n_atoms)),
        residuals=atoms.new_zeros(batch, parts, reals),
        norm_ptr=lengths.new_empty(batch),
        peaks=lengths.new_empty(batch, padded_N // BIN.value, 2, dtype=torch.int32),
        error_ptr=number(_error(m * width, parts), y),
        parts=parts,
        reals=reals,
        bins=padded_N // BIN.value,
    )
    return screen, tile


@triton.jit
def round_residuals(screen, residual, space, L, r_norm, floor):
    """Scales and rounds the residuals to float16. One of norm <= `floor` can take no atom, and becomes 0."""
    row, live, lane, m, _pitch = space
    boost = tl.where(r_norm < 2.0**-50, 2.0**70, 1.0)  # keeps tiny squares from underflow
    squares = field.real_zeros(row + lane, residual)
    for start in range(0, L * m, lane.numel):
        r = scaled(load(residual, row, start + lane, below(start + lane, L * m, live)), boost)
        squares += dot(r, r)
    norm = root(tl.sum(squares, 2, keep_dims=True))
    norm = tl.where(norm > floor * boost, norm, 0.0)
    tl.store(screen.norm_ptr + row, norm / boost, live)
    for signal in range(L):
        for start in range(0, m, lane.numel):
            position, inside = start + lane, below(start + lane, m, live)
            r = load(vector_of(residual, signal, m), row, position, inside)
            r = scaled(scaled(r, boost), field.reciprocal(norm) * _LENGTH)
            if len(r) == 2:
                pairs = vector_of((screen.residuals[0], screen.residuals[1], 2), signal, screen.reals)
                store(pairs, row, position, r, inside)
                store(vector_of(pairs, 1, screen.reals // 2), row, position, (r[1], -r[0]), inside)
            else:
                store(vector_of(screen.residuals, signal, screen.reals), row, position, r, inside)


@triton.jit
def _product(residuals, atoms, reals, tile):
    """Returns the cosines times the square of `_LENGTH`, from pointers to the first TERMS entries."""
    sums = tl.full((tile.SIGNALS, tile.SPAN), 0, tl.float32)
    for start in range(0, reals, tile.TERMS):
        sums = tl.dot(tl.load(residuals + start), tl.load(atoms + start), sums)
    return sums


@kernel
def screen_atoms(screen, weights, n_rows, per_group, N, layer, tile):
    """Writes each bin's two largest bounds. `n_rows` counts the programs."""
    blocks, sweeps = tl.cdiv(per_group, tile.SIGNALS), tl.cdiv(screen.bins * BIN, tile.SWEEP)
    program, terms = tl.program_id(0), tl.arange(0, tile.TERMS)
    group, first = (program // (blocks * sweeps)).to(tl.int64), program // blocks % sweeps * tile.SWEEP
    member = program % blocks * tile.SIGNALS + tl.arange(0, tile.SIGNALS)[:, None]
    row = group * per_group + tl.minimum(member, per_group - 1)
    residuals = screen.residuals[0] + row * screen.residuals[1] + terms[None, :]
    if tile.RESIDENT:
        resident = tl.load(residuals)
    error = tl.load(screen.error_ptr) * (_LENGTH * _LENGTH)
    for offset in range(
        0, tl.minimum(tile.SWEEP, screen.bins * BIN - first) if tile.RESIDENT else 1, tile.SPAN
    ):
        column = first + offset + tl.arange(0, tile.SPAN)[None, :]
        matrix = screen.atoms[0] + group * screen.atoms[1]
        atoms = matrix + column.to(tl.int64) * screen.reals + terms[:, None]
        gains = tl.load(screen.lengths[0] + group * screen.lengths[1] + column)
        if weights is not None:
            own = load_real(rows_at(weights, layer), row if tile.OWN_WEIGHTS else 0, column, column < N)
            gains *= tl.abs(own)
        if tile.RESIDENT:
            cosines = tl.dot(resident, tl.load(atoms))
        elif tile.SEVERAL_PARTS:
            squares = tl.full((tile.SIGNALS, tile.SPAN), 0, tl.float32)
            for part in range(screen.parts):
                cosines = _product(residuals + part * screen.reals, atoms, screen.reals, tile)
                squares += cosines * cosines
            cosines = tl.sqrt(squares)
        else:
            cosines = _product(residuals, atoms, screen.reals, tile)
        if weights is not None and tile.POSITIVE:
            cosines = tl.where(own < 0, -cosines, cosines)
        bounds = tl.fma(cosines if tile.POSITIVE else tl.abs(cosines), gains, error * gains)
        keys = score_keys(bounds, tile.POSITIVE) & -BIN | tl.arange(0, tile.SPAN)[None, :] % BIN
        keys = tl.reshape(keys, (tile.SIGNALS, tile.SPAN // BIN, BIN))
        largest = tl.max(keys, 2)
        # As unsigned integers, key - largest wraps around, so it is greatest for the second largest key.
        second = largest + tl.max((keys - largest[:, :, None]).to(tl.uint32), 2).to(tl.int32)
        places = 2 * ((first + offset) // BIN) + tl.arange(0, 2 * tile.SPAN // BIN)[None, :]
        both = tl.reshape(tl.join(largest, second), (tile.SIGNALS, 2 * tile.SPAN // BIN))
        tl.store(screen.peaks[0] + row * screen.peaks[1] + places, both, member < per_group)


def multiply(
    screen: Screen, tile: Tile, weights: Schedule | None, *, N: int, step: int, positive: bool
) -> None:
    """Fills `screen.peaks` for the residuals that the last step left."""
    groups = screen.atoms.shape[0]
    per_group = screen.residuals.shape[0] // groups
    sweeps = ceil_div(screen.bins * BIN.value, tile["SWEEP"])
    programs = groups * ceil_div(per_group, tile["SIGNALS"]) * sweeps
    tile = tile | {"POSITIVE": positive, "OWN_WEIGHTS": weights is not None and weights.signal_stride != 0}
    launch(screen_atoms, programs, tile, screen=screen, weights=weights, per_group=per_group, N=N, layer=step)


@triton.jit
def _could_win(key, norm, best, wanted):
    """Whether the bound that `key` holds exceeds the best score, and that is still finite."""
    bound = (key & -BIN).to(tl.float32, bitcast=True) * ((1 + 2.0**-17) / (_LENGTH * _LENGTH)) * norm
    return wanted & (score_keys(bound, False) > best) & (best.to(tl.float32, bitcast=True) < INF)


@triton.jit
def _is_open(candidates, taken, N):
    """Whether each of `candidates` (1, n, 1) exists, and is none of the atoms `taken` (1, 1, WIDTH)."""
    return (candidates < N) & (tl.max((candidates == taken).to(tl.int32), 2, keep_dims=True) == 0)


@triton.jit
def best_screened_atom(screen, taken, system, residual, search, space, N, tile):
    """Returns what `best_atom` would, for a program of one problem.

    A bin's atom of largest bound is rescored first, and its other atoms only if the second bound could win.
    """
    row, active = search.row, search.active
    norm = tl.load(screen.norm_ptr + row, active, other=0)
    best, atom = no_atom(search)
    for start in range(0, screen.bins, tile.SPAN):
        bins = start + tl.arange(0, tile.SPAN)[None, None, :]
        keys = load((screen.peaks[0], screen.peaks[1], 2), row, bins, below(bins, screen.bins, active))[0]
        key, leading = peak(keys, bins)
        while any_of(_could_win(key, norm, best, active)):
            second = load_real(screen.peaks, row, 2 * leading + 1, active)
            if any_of(key == second):
                for first in range(0, BIN, tile.CHUNK):
                    members = leading * BIN + first + tl.arange(0, tile.CHUNK)[None, :, None]
                    wanted = _is_open(members, taken, N)
                    best, atom = rescore(best, atom, members, wanted, system, residual, search, space, tile)
            else:
                leader = leading * BIN + key % BIN
                is_open = _is_open(leader, taken, N)
                best, atom = rescore(best, atom, leader, is_open, system, residual, search, space, tile)
            keys = tl.where(bins == leading, tl.where(key == second, 0, second), keys)
            key, leading = peak(keys, bins)
    return best.to(tl.float32, bitcast=True), atom
