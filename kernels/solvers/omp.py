"""Orthogonal Matching Pursuit and its variants: the choice of kernels, and what torch prepares for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.contract import Buffers, Call, Outputs, Sizes
from greedy_ops.kernels import _batch
from greedy_ops.kernels._batch import MAX_GRAM_BYTES, STEP_PRODUCTS, split_call
from greedy_ops.kernels._launch import launch, shared
from greedy_ops.kernels._tiles import Tile
from greedy_ops.kernels.math._schedule import schedule_of
from greedy_ops.kernels.solvers import _omp_gram, _omp_qr, _omp_screen
from greedy_ops.kernels.solvers._omp_records import Inputs, Results

# The thresholds below come from the `routes` stage of tools.gpu_check, on an H100.

MAX_GRAM_ATOMS = 8192
"""A `Dictionary` with more atoms keeps no Gram matrix, since all but the smallest batches are screened."""

STEP_READS = 1 << 26
"""The numbers that a GPU reads from its cache while the host launches a step. One program reads a 64th."""

TINY_READS = 1 << 28
"""If a whole solve reads fewer numbers than this, it ends sooner than a Gram matrix could be formed."""

LEAST_SCREENED = 1 << 28
"""A step whose product A^H r has at least this many multiply-adds screens the atoms in float16."""

LARGE_MATRIX = 1 << 22
"""An A with this many entries is not copied for a few signals, nor widened from a half type."""

MOST_DECLINED_AT_ONCE = 2048
"""The most programs that solve declined signals by QR. They fill a GPU, so more would only cost memory."""

_QR_DEFAULTS = dict.fromkeys(["gram", "correlation", "shared_residual", "screen"])


ROUTES = ("gram", "one launch", "screening", "products")
"""The routes of a solve. `route` describes them."""


class Switches(NamedTuple):
    """The options of a call of `omp`, or what stands for them in a call of `somp` or `mp`."""

    L: int  # The number of signals that share a support.
    positive: bool
    by_residual: bool
    masked: bool  # Whether `observed` is given. Each signal would then have a Gram matrix of its own.
    packs: bool  # Whether the batch reads enough atoms to repay a copy of A in which they are contiguous.
    refits: bool  # False for `mp`, whose call has no dense result either.
    steps: (
        int  # The most that the QR kernel takes: k, or more to replace the atoms that leave a positive fit.
    )


def _switches(call: Call) -> Switches:
    y, (groups, _, n_atoms) = call.y, call.A.shape
    L = y.shape[1] if y.ndim == 3 else 1
    packs = y.shape[0] * L * call.k >= groups * n_atoms
    positive, by_residual = getattr(call, "positive", False), getattr(call, "by_residual", False)
    masked = getattr(call, "observed", None) is not None
    steps = max(call.k, getattr(call, "max_steps", 0) * positive)
    return Switches(L, positive, by_residual, masked, packs, refits=hasattr(call, "kept"), steps=steps)


def supports(sizes: Sizes) -> bool:
    """The kernels make no lists of atoms, which would read more than a screen does."""
    return sizes["atoms_per_pass"] == 1


def route(call: Call) -> str:
    """Chooses the first route that applies.

    1. "screening", for a large A of a half type, which it reads as it is.
    2. "one launch", for a tiny problem. The QR kernel reads all of A at each step.
    3. "gram", if the call has a Gram matrix or one pays, unless screening is quicker.
    4. "one launch", if the kernel reads A sooner than the host launches a step.
    5. "screening", in single precision, for a large product with more than a few signals.
    6. "products".
    """
    A, y, switches = call.A, call.y, _switches(call)
    (_, m, n_atoms), batch = A.shape, y.shape[0]
    entries, signals = m * n_atoms, batch * switches.L
    can_screen = y.dtype in (torch.float32, torch.complex64) and not switches.by_residual
    if can_screen and A.itemsize < 4 and entries >= LARGE_MATRIX:
        return "screening"
    if call.gram is None and entries * switches.L * call.k * max(batch, 1024) <= TINY_READS:
        return "one launch"
    if not switches.masked and (call.gram is not None or _gram_pays(call, signals)):
        # A step reads a row of the Gram matrix for each atom so far, where QR reads two vectors of length m.
        outlasts_launches = max(batch, 128) * call.k * n_atoms >= 2 * STEP_READS
        return "screening" if can_screen and n_atoms > 4 * m and outlasts_launches else "gram"
    if entries * switches.L * max(batch, 64) <= STEP_READS:
        return "one launch"
    is_large = max(signals, 32) * entries >= LEAST_SCREENED
    return "screening" if can_screen and is_large and (signals >= 4 or entries < LARGE_MATRIX) else "products"


def may_read_gram(A: Tensor) -> bool:
    """Whether a Gram matrix of A (G, m, N) is worth keeping. IHT's limits are tighter than these."""
    _, m, n_atoms = A.shape
    return n_atoms <= MAX_GRAM_ATOMS and (A.itemsize >= 4 or m * n_atoms < LARGE_MATRIX)


def _gram_pays(call: Call, signals: int) -> bool:
    """Whether a Gram matrix costs less than the products that it replaces, or than their launches."""
    groups, m, n_atoms = call.A.shape
    if n_atoms * n_atoms * call.y.itemsize > MAX_GRAM_BYTES:
        return False
    products = groups * m * n_atoms * n_atoms
    return signals * call.k >= 2 * groups * n_atoms or 2 * products <= (call.k - 1) * STEP_PRODUCTS


def _correlate(vectors: Tensor, A: Tensor, out: Tensor | None = None) -> Tensor:
    """Returns v^H A for `vectors` (B, ..., m), as one row a signal. It needs no conjugated copy of A."""
    groups, m, n_atoms = A.shape
    out = None if out is None else out.view(groups, -1, n_atoms)
    return torch.bmm(vectors.view(groups, -1, m).conj(), A, out=out).view(vectors.shape[0], -1)


def _squared_lengths(A: Tensor, observed: Tensor | None) -> Tensor:
    """Returns the atoms' squared norms: (G, N), or (B, N) over each signal's observed rows."""
    if observed is None:
        return torch.linalg.vector_norm(A, dim=1).square_()
    squares = A.abs().square_()
    return torch.bmm(observed.to(squares.dtype).reshape(A.shape[0], -1, A.shape[1]), squares).flatten(0, 1)


def _shared_arguments(call: Call, switches: Switches, out: Outputs, work: Tensor) -> dict[str, Any]:
    """Returns the arguments that all of OMP's kernels take."""
    A, y = call.A, call.y
    (groups, m, n_atoms), batch = A.shape, y.shape[0]
    observed = shared(call.observed, batch) if switches.masked else None
    lengths = _squared_lengths(A, observed) if switches.by_residual else None
    x = out.x if switches.refits and call.kept else None
    report = [getattr(out, name, None) for name in ("iterations", "residual_norm", "status")]
    return {
        "A": A,
        "weights": schedule_of(call.weights),
        "inputs": Inputs(y, observed, lengths, work, m, n_atoms, switches.L),
        "out": Results(x, out.support, out.values, *report),
        "tol_ptr": None if call.tol is None else shared(call.tol, batch),
        "per_group": batch // groups,
        "k": call.k,
    }


def _qr_work_size(call: Call, switches: Switches) -> int:
    return _omp_qr.work_size(*call.A.shape[1:], switches.L, switches.steps * switches.refits)


def _qr_tile(call: Call, switches: Switches, *, scanned: int) -> Tile:
    """Returns the QR kernel's tile, for steps that read about `scanned` numbers to choose an atom."""
    return _omp_qr.tile_for(*call.A.shape[1:], switches.steps * switches.refits, call.y.itemsize, scanned) | {
        "REFITS": switches.refits,
        "NORMALIZE": not switches.refits and call.normalize,
        "TRANSPOSED": not call.A.is_contiguous(),
        "POSITIVE": switches.positive,
        "JOINT": switches.L > 1,  # several signals share a support
    }


def _qr_steps(call: Call, switches: Switches) -> dict[str, Any]:
    return {"k": switches.steps, "goal": call.k if switches.steps > call.k else None}


class _Steps:
    """The QR kernel on one call, whose state stays in `work` between launches."""

    def __init__(self, call: Call, switches: Switches, out: Outputs, tile: Tile, **fixed: Any) -> None:
        self._call, self._switches, self._tile = call, switches, tile
        self._work = call.y.new_empty(len(call.y), _qr_work_size(call, switches))
        self._arguments = _QR_DEFAULTS | _shared_arguments(call, switches, out, self._work) | fixed
        self._arguments |= _qr_steps(call, switches)

    def run(self, first: int = 0, last: int | None = None) -> None:
        """Runs the steps from `first` up to `last`, by default all. The final one writes the result."""
        steps = {"first_step": first, "last_step": self._switches.steps if last is None else last}
        launch(_omp_qr.omp_by_qr, len(self._work), self._tile, **steps, **self._arguments)

    def run_after(self, multiply: Callable[[int], Any]) -> None:
        """Runs each step after its product. Past k steps, the host asks at times if any signal goes on."""
        call, steps = self._call, self._switches.steps
        for step in range(steps):
            if step > call.k:
                counts = self._work[:, _omp_qr.place_of_count(call.A.shape[1], call.A.shape[2], 1, steps)]
                if modes.all_stopped(counts < step, step - call.k):
                    self.run(steps)
                    break
            multiply(step)
            self.run(step, step + 1)


def _on_gram(call: Call, switches: Switches, out: Outputs) -> None:
    """Launches the Gram kernel, and then the QR kernel for the signals that it declined."""
    y, (_, m, n_atoms), batch, L = call.y, call.A.shape, call.y.shape[0], switches.L
    programs = min(batch, _omp_gram.MOST_PROGRAMS)
    correlations = y.new_empty(batch + programs, L * n_atoms)
    correlation = _correlate(y, call.A, out=correlations[:batch])
    gram = torch.bmm(call.A.mH, call.A) if call.gram is None else call.gram
    transposed = not call.A.is_contiguous()
    atoms = call.A.mT.contiguous() if switches.packs and not transposed else None
    tile = _omp_gram.tile_for(m, n_atoms, L, call.k, y.dtype, transposed or switches.packs)
    tile = tile | {"TRANSPOSED": transposed, "POSITIVE": switches.positive}
    work = y.new_empty(programs, _omp_gram.work_size(m, n_atoms, L, call.k, by_residual=switches.by_residual))
    arguments = _shared_arguments(call, switches, out, work) | dict[str, Any](length=batch, gram=gram)
    launch(_omp_gram.omp_on_gram, programs, tile, atoms=atoms, correlations=correlations, **arguments)

    size = _qr_work_size(call, switches)
    programs = min(batch, MOST_DECLINED_AT_ONCE, max(_batch.WORKSPACE_BYTES // (4 * size * y.itemsize), 1))
    arguments["inputs"] = arguments["inputs"]._replace(work=y.new_empty(programs, size))
    arguments["correlation"] = correlation
    if switches.by_residual:  # the QR kernel computes this rule's distances from A, not from G
        arguments.update(gram=None, correlation=None)
    tile = _qr_tile(call, switches, scanned=0) | {"ROWS": 1}
    launch(_omp_qr.omp_if_declined, programs, tile, **arguments | _qr_steps(call, switches))


def _by_gram_rows(call: Call, switches: Switches, out: Outputs) -> None:
    """Matching pursuit's "gram" route: one launch, whose steps each read one row of the Gram matrix."""
    gram = torch.bmm(call.A.mH, call.A) if call.gram is None else call.gram
    call = call._replace(A=call.A.mT.contiguous().mT) if switches.packs else call
    tile = _qr_tile(call, switches, scanned=call.A.shape[2] // 4) | {"CHUNK": 1}
    _Steps(call, switches, out, tile, gram=gram, correlation=_correlate(call.y, call.A)).run()


def _in_one_launch(call: Call, switches: Switches, out: Outputs) -> None:
    """Runs all steps in the QR kernel, which takes its correlations from A."""
    _, m, n_atoms = call.A.shape
    _Steps(call, switches, out, _qr_tile(call, switches, scanned=m * n_atoms // 256)).run()


def _by_products(call: Call, switches: Switches, out: Outputs) -> None:
    """Runs a product by torch and then a launch for each step."""
    y, (_, m, n_atoms) = call.y, call.A.shape
    residual = (torch.where(call.observed, y, 0) if switches.masked else y).flatten(1)
    residual = torch.nn.functional.pad(residual, (0, switches.by_residual * m))  # room for Q's newest column
    correlation = y.new_empty(y.shape[0], residual.shape[1] // m * n_atoms)
    tile = _qr_tile(call, switches, scanned=n_atoms // 16)
    if n_atoms >= 8 * tile["SPAN"] and not (switches.by_residual or switches.L > 1):
        tile["SPAN"] *= 4  # longer spans, since the program's warps wait for each other after each
    steps = _Steps(call, switches, out, tile, correlation=correlation, shared_residual=residual)
    steps.run_after(lambda _: _correlate(residual, call.A, out=correlation))


def _by_screening(call: Call, switches: Switches, out: Outputs) -> None:
    """Runs two launches for each step: the float16 product, and the step itself."""
    if switches.packs:
        call = call._replace(A=call.A.mT.contiguous().mT)
    screen, product_tile = _omp_screen.prepare(call.A, call.y, switches.L)
    tile = _omp_qr.screened_tile(_qr_tile(call, switches, scanned=0), screen.bins, call.y.is_complex())
    steps = _Steps(call, switches, out, tile, screen=screen, shared_residual=torch.empty_like(call.y))
    weights, fixed = schedule_of(call.weights), {"N": call.A.shape[2], "positive": switches.positive}
    steps.run(0, 0)  # takes no step, and only writes y in float16 for the first product
    steps.run_after(
        lambda step: _omp_screen.multiply(screen, product_tile, weights, step=min(step, call.k - 1), **fixed)
    )


_SOLVE_BY = {
    "gram": _on_gram,
    "one launch": _in_one_launch,
    "screening": _by_screening,
    "products": _by_products,
}


def _scratch_numbers(call: Call, switches: Switches, chosen: str) -> int:
    """About how many numbers a route allocates for each problem."""
    (groups, m, n_atoms), L = call.A.shape, switches.L
    if chosen == "gram":
        own = _omp_gram.work_size(m, n_atoms, L, call.k, by_residual=switches.by_residual) + L * n_atoms
        if not switches.refits:
            own = _qr_work_size(call, switches)
        elif _omp_gram.MOST_PROGRAMS * own * call.y.itemsize <= _batch.WORKSPACE_BYTES // 2:
            own = min(own, L * n_atoms)  # only so many programs have scratch, whatever the batch
        return own + L * n_atoms + (groups > 1) * (n_atoms + m) * n_atoms * groups // call.y.shape[0]
    scores = {"one launch": 0, "screening": n_atoms // 16, "products": (L + 1) * n_atoms}
    return _qr_work_size(call, switches) + 2 * L * m + scores[chosen]


@torch.no_grad()  # the inputs may want a gradient, which the fit on the support gives them
def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    """Solves a call of `omp`, `somp` or `mp`, in parts that fit the workspace."""
    chosen, switches = route(call), _switches(call)
    if call.A.itemsize < 4 and chosen != "screening":
        call = call._replace(A=call.A.float())
    solve = _by_gram_rows if chosen == "gram" and not switches.refits else _SOLVE_BY[chosen]
    slots = out
    if switches.steps > call.k:  # each step needs a slot, until the kernel closes the gaps
        support, values = (each.new_empty(len(each), switches.steps) for each in (out.support, out.values))
        slots = out._replace(support=support, values=values)
    for part, outputs in split_call(call, slots, _scratch_numbers(call, switches, chosen) * call.y.itemsize):
        solve(part, switches, outputs)
    if slots is not out:
        out.support.copy_(slots.support[:, : call.k])
        out.values.copy_(slots.values[:, : call.k])
