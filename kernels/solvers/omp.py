"""Orthogonal Matching Pursuit and its variants: the choice of kernels, and what torch prepares for them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from greedy_ops._base import precision
from greedy_ops._base.contract import Buffers, Call, Outputs
from greedy_ops.kernels._batch import split_call
from greedy_ops.kernels._launch import Tile, launch, shared
from greedy_ops.kernels.math._ranking import top_indices
from greedy_ops.kernels.math._schedule import schedule_of
from greedy_ops.kernels.solvers import _omp_gram, _omp_qr, _omp_screen
from greedy_ops.kernels.solvers._omp_records import Inputs, Results

MAX_GRAM_BYTES = 1 << 26
"""The largest Gram matrix that a call forms. Its rows should come from the cache."""

MAX_DIRECT = 1 << 14
"""The most entries of A that the kernel multiplies by itself at every step, whatever the batch."""

LAUNCH_READS = 1 << 26
"""The numbers that a GPU reads from its cache while the host launches a step; one program reads a 64th."""

LEAST_GRAM_STEPS = 64
"""Fewer steps than this, over the whole batch, do not repay the launches that a Gram matrix takes."""

LEAST_SCREENED = 1 << 22
"""From this many entries of A on, the product with A is most of a step, and is screened in float16."""

LISTED_PER_STEP = 64
"""A pass lists this many atoms for each step that it serves, as in the definition."""

_QR_DEFAULTS = {"shared_residual": None, "screen": None, "shortlist": None}


ROUTES = ("gram", "one launch", "screening", "products")
"""The routes of an exact solve. `route` describes them."""


class Switches(NamedTuple):
    """The options of a call of `omp`, or what stands for them in a call of `somp`."""

    L: int  # The number of signals that share a support.
    positive: bool
    by_residual: bool
    masked: bool  # Whether `observed` is given. Each signal would then have a Gram matrix of its own.
    packs: bool  # Whether the batch reads enough atoms to repay a copy of A in which they are contiguous.


class Plan(NamedTuple):
    """How a call of `omp` or `somp` is solved. It ends on the fields of `Switches`."""

    route: Callable[..., None]  # It takes a part of the call, this plan and the `_shared_arguments`.
    uses_gram: bool
    gram_tile: Tile | None  # The tile of the Gram kernel, if that runs.
    L: int
    positive: bool
    by_residual: bool
    masked: bool
    packs: bool


def _switches(call: Call) -> Switches:
    y, (groups, _, n_atoms) = call.y, call.A.shape
    L = y.shape[1] if y.ndim == 3 else 1
    packs = y.shape[0] * L * call.k >= groups * n_atoms
    if y.ndim == 3:
        return Switches(L, False, False, False, packs)
    return Switches(L, call.positive, call.by_residual, call.observed is not None, packs)


def _gram_tile(call: Call, switches: Switches) -> Tile | None:
    _, m, n_atoms = call.A.shape
    return _omp_gram.tile_for(
        m, n_atoms, switches.L, call.k, call.y.dtype, switches.by_residual, switches.packs
    )


def gram_kernel_holds(m: int, N: int, k: int) -> bool:
    """Whether the Gram kernel has the registers for plain OMP in float32."""
    return _omp_gram.tile_for(m, N, 1, k, torch.float32, False, True) is not None


def _has_gram(call: Call, switches: Switches) -> bool:
    signals = call.y.shape[0] * switches.L
    return not switches.masked and (
        call.gram is not None or _gram_pays(call.A.shape, call.y.itemsize, signals, call.k)
    )


def route(call: Call) -> str:
    """Chooses the first route that applies.

    1. "shortlists", if `atoms_per_pass` lists fewer than all atoms.
    2. "gram", if there is a Gram matrix and a signal's state fits in registers. The matrix is the
       caller's, or is formed if it pays. A large A goes without if it is of a half type, or screening wins.
    3. "one launch", if the kernel reads A sooner than the host launches a step. It can use a Gram
       matrix, but must read A wherever that cancels.
    4. "screening", in single precision: for a large A, or where a Gram matrix outgrows the registers.
    5. "products".
    """
    A, y, switches = call.A, call.y, _switches(call)
    (_, m, n_atoms), batch = A.shape, y.shape[0]
    if y.ndim == 2 and call.atoms_per_pass > 1 and LISTED_PER_STEP * call.atoms_per_pass < n_atoms:
        return "shortlists"
    screens = y.dtype in (torch.float32, torch.complex64) and not switches.by_residual
    if screens and m * n_atoms >= LEAST_SCREENED:
        # A step reads a row of the Gram matrix for each atom so far, where QR reads two vectors of length m.
        steps = batch * switches.L * call.k
        gram_wins = A.dtype == y.dtype and (n_atoms <= 2 * m or steps * n_atoms <= LAUNCH_READS)
        if not gram_wins:
            return "screening"
    has_gram = _has_gram(call, switches)
    if has_gram and _gram_tile(call, switches):
        return "gram"
    if _is_direct(m * n_atoms, batch, switches.L):
        return "one launch"
    screens = screens and (has_gram or n_atoms > _omp_gram.MAX_ATOMS or m * n_atoms >= LEAST_SCREENED)
    return "screening" if screens else "products"


def _plan(call: Call) -> Plan:
    chosen, switches = route(call), _switches(call)
    if chosen == "gram":
        return Plan(_on_gram, True, _gram_tile(call, switches), *switches)
    if chosen == "one launch":  # QR takes the distances of rule="residual" from A
        return Plan(_in_one_launch, _has_gram(call, switches) and not switches.by_residual, None, *switches)
    by_steps = {"shortlists": _by_shortlists, "screening": _by_screening, "products": _by_products}
    return Plan(by_steps[chosen], False, None, *switches)


def _is_direct(entries: int, batch: int, L: int) -> bool:
    """Whether the kernel reads a matrix for each signal sooner than the host launches a product."""
    return entries <= MAX_DIRECT or entries * L * max(batch, 64) <= LAUNCH_READS


def may_read_gram(A: Tensor) -> bool:
    """Whether a Gram matrix of A (G, m, N) could serve any call. IHT's limits are tighter than these."""
    _, m, n_atoms = A.shape
    if A.itemsize < 4 and m * n_atoms >= LEAST_SCREENED:
        return False
    return n_atoms <= _omp_gram.MAX_ATOMS or _is_direct(m * n_atoms, 1, 1)


def _gram_pays(shape: torch.Size, itemsize: int, signals: int, k: int) -> bool:
    """Whether a Gram matrix costs less than the products that it replaces, or than their launches."""
    groups, m, n_atoms = shape
    if n_atoms * n_atoms * itemsize > MAX_GRAM_BYTES:
        return False
    if signals * k >= max(2 * groups * n_atoms, LEAST_GRAM_STEPS):
        return True
    return m * n_atoms > MAX_DIRECT and groups * m * n_atoms * n_atoms <= 8 * (k - 1) * LAUNCH_READS


def _correlate(vectors: Tensor, A: Tensor) -> Tensor:
    """Returns v^H A for `vectors` (B, ..., m), as one row a signal. It needs no conjugated copy of A."""
    groups, m, _ = A.shape
    return torch.bmm(vectors.view(groups, -1, m).conj(), A).view(vectors.shape[0], -1)


def _squared_lengths(A: Tensor, observed: Tensor | None) -> Tensor:
    """Returns the atoms' squared norms: (G, N), or (B, N) over each signal's observed rows."""
    if observed is None:
        return torch.linalg.vector_norm(A, dim=1).square_()
    squares = A.abs().square_()
    return torch.bmm(observed.to(squares.dtype).reshape(A.shape[0], -1, A.shape[1]), squares).flatten(0, 1)


def _shared_arguments(call: Call, plan: Plan, out: Outputs) -> dict[str, Any]:
    """Returns the arguments that the Gram kernel and the QR kernel share."""
    A, y, k = call.A, call.y, call.k
    (groups, m, n_atoms), batch = A.shape, y.shape[0]
    observed = shared(call.observed, batch) if plan.masked else None
    lengths = _squared_lengths(A, observed) if plan.by_residual else None
    work = y.new_empty(batch, _omp_qr.work_size(m, n_atoms, plan.L, k))
    x = out.x if call.kept else None
    return {
        "A": A,
        "gram": call.gram,
        "weights": schedule_of(call.weights),
        "correlation": None if call.gram is None else _correlate(y, A),
        "inputs": Inputs(y, observed, lengths, work, m, n_atoms, plan.L),
        "out": Results(x, out.support, out.values, out.iterations, out.residual_norm, out.status),
        "tol_ptr": None if call.tol is None else shared(call.tol, batch),
        "per_group": batch // groups,
        "k": k,
    }


def _launch_qr(plan: Plan, arguments: dict[str, Any], steps: range, *, scanned: int) -> None:
    """Runs some steps of the QR kernel, each of which reads about `scanned` numbers to choose its atom."""
    inputs, first, last = arguments["inputs"], steps.start, steps.stop
    tile = _omp_qr.tile_for(inputs.m, inputs.N, arguments["k"], inputs.y.itemsize, scanned) | {
        "TRANSPOSED": not arguments["A"].is_contiguous(),
        "POSITIVE": plan.positive,
        "JOINT": plan.L > 1,  # several signals share a support
        "ONLY_DECLINED": plan.gram_tile is not None,
    }
    if plan.route is _by_screening and not inputs.y.is_complex():
        tile["num_warps"] = min(tile["num_warps"], 4)  # two programs then share a multiprocessor
    arguments = _QR_DEFAULTS | arguments
    launch(_omp_qr.omp_by_qr, inputs.y.shape[0], tile, first_step=first, last_step=last, **arguments)


def _on_gram(call: Call, plan: Plan, arguments: dict[str, Any]) -> None:
    """Launches the Gram kernel, and then the QR kernel for the signals that it declined."""
    assert plan.gram_tile is not None
    A, atoms = (call.A.contiguous(), call.A.mT.contiguous()) if plan.packs else (call.A, None)
    arguments["A"] = A
    tile = plan.gram_tile | {"TRANSPOSED": not A.is_contiguous(), "POSITIVE": plan.positive}
    launch(_omp_gram.omp_on_gram, call.y.shape[0], tile, atoms=atoms, **arguments)
    if plan.by_residual:
        arguments.update(gram=None, correlation=None)
    _launch_qr(plan, arguments, range(call.k), scanned=0)


def _in_one_launch(call: Call, plan: Plan, arguments: dict[str, Any]) -> None:
    """Runs all steps in the QR kernel, which takes its correlations from the Gram matrix or from A."""
    _, m, n_atoms = call.A.shape
    _launch_qr(plan, arguments, range(call.k), scanned=0 if plan.uses_gram else m * n_atoms // 256)


def _by_products(call: Call, plan: Plan, arguments: dict[str, Any]) -> None:
    """Runs a product by torch and then a launch for each step."""
    (_, m, n_atoms), observed = call.A.shape, arguments["inputs"].observed
    residual = (call.y if observed is None else torch.where(observed, call.y, 0)).flatten(1)
    residual = torch.nn.functional.pad(residual, (0, plan.by_residual * m))  # room for Q's newest column
    for step in range(call.k):
        arguments.update(correlation=_correlate(residual, call.A), shared_residual=residual)
        _launch_qr(plan, arguments, range(step, step + 1), scanned=n_atoms // 16)


def _by_screening(call: Call, plan: Plan, arguments: dict[str, Any]) -> None:
    """Runs a float16 product by torch and then a launch for each step."""
    A = call.A.mT.contiguous().mT if plan.packs else call.A
    groups, _, n_atoms = A.shape
    atoms, screen = _omp_screen.prepare(A, call.y, plan.L)
    arguments.update(A=A, screen=screen, shared_residual=torch.empty_like(call.y))
    residuals, cosines = (each.view(groups, -1, each.shape[2]) for each in (screen.residuals, screen.cosines))
    # torch passes its ban on float16 reductions to cuBLAS for `mm`, but not for `bmm`.
    products = list(zip(residuals.unbind(), atoms.mT.unbind(), cosines.unbind(), strict=True))
    _launch_qr(plan, arguments, range(0), scanned=n_atoms // 16)  # rounds y
    with precision.full_precision():
        for step in range(call.k):
            for left, right, product in products:
                torch.mm(left, right, out=product)
            _launch_qr(plan, arguments, range(step, step + 1), scanned=n_atoms // 16)


def _by_shortlists(call: Call, plan: Plan, arguments: dict[str, Any]) -> None:
    """Lists the best atoms by torch's product and sort, and then launches, for each pass."""
    n_atoms, per_pass, work = call.A.shape[2], call.atoms_per_pass, arguments["inputs"].work
    outside = (torch.view_as_real(work).flatten(1) if work.is_complex() else work)[:, :n_atoms]
    residual = call.y.clone()
    shortlist = residual.new_empty(residual.shape[0], LISTED_PER_STEP * per_pass, dtype=torch.int64)
    arguments.update(A=call.A.mT.contiguous().mT, shared_residual=residual, shortlist=shortlist)
    for step in range(0, call.k, per_pass):
        scores = _correlate(residual, call.A)
        scores = scores if plan.positive else scores.abs()
        if call.weights is not None:
            weights = call.weights[step % call.weights.shape[0]]
            scores *= weights if plan.positive else weights.abs()
        scores.nan_to_num_(math.inf, math.inf, math.inf)  # so that the kernel meets any that is not finite
        if step:
            scores.masked_fill_(outside == 0, -math.inf)
        top_indices(scores, shortlist)
        _launch_qr(plan, arguments, range(step, min(step + per_pass, call.k)), scanned=0)


def forward(call: Call, *, out: Outputs, tape: Buffers) -> None:
    """Solves a call of `omp` or `somp`, in parts that fit the workspace."""
    (groups, m, n_atoms), batch, plan = call.A.shape, call.y.shape[0], _plan(call)
    if call.A.itemsize < 4 and plan.route is not _by_screening:
        call = call._replace(A=call.A.float())
    forms_gram = plan.uses_gram and call.gram is None
    products = plan.L * (n_atoms + 3 * m) // 2 if plan.route is _by_screening else (plan.L + 2) * n_atoms
    numbers = _omp_qr.work_size(m, n_atoms, plan.L, call.k) + products
    numbers += (plan.route is _by_shortlists) * 6 * n_atoms  # the sort takes rows of int64
    numbers += forms_gram * (n_atoms + m) * n_atoms * groups // batch
    for part, outputs in split_call(call, out, numbers * call.y.itemsize):
        if plan.uses_gram != (part.gram is not None):
            part = part._replace(gram=torch.bmm(part.A.mH, part.A) if forms_gram else None)
        plan.route(part, plan, _shared_arguments(part, plan, outputs))
