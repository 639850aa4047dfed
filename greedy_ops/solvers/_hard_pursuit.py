"""The loop of the hard pursuits, which stops each signal when it can, as one primitive."""

from collections.abc import Callable

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import check_count
from greedy_ops._base.contract import Call, Sizes
from greedy_ops._base.signature import Option, Signature, Slot
from greedy_ops.backends.plain.linalg import Matrices, fitted_level, norm_in_range, poison, support_of
from greedy_ops.ops._primitive import Primitive
from greedy_ops.solvers._iterate import Iterate
from greedy_ops.solvers._lengths import UnitColumns, is_stack
from greedy_ops.solvers._problem import Products, by_signal, products
from greedy_ops.solvers._pursuit_steps import Pursuit, is_stored
from greedy_ops.solvers._slots import SYSTEM, TOL
from greedy_ops.solvers._thresholding import OPTIONS, OUTPUTS, check_options

_LEAST_PROGRESS = 1e-3
"""On an operator, an iteration that changes the residual's norm by a smaller share is the last. Among many
atoms, a few that fit noise keep changing places long after the others have settled."""


def _definition(call: Call) -> list[Tensor]:
    """Returns the last `kept` iterates (0, 1 or all), the increasing support, its values, and the iterations.

    A signal is done once its residual is within `tol` or rounding error, or its iterate repeats. With
    `lengths`, the problem is that of A with its columns divided by them. With `marks_fit`, a last output
    marks the atoms of the fit that gave CoSaMP its values.
    """
    y, tol = call.y, -1.0 if call.tol is None else call.tol.unsqueeze(-1)
    pursuit = Pursuit(
        A=products(call.A)
        if call.lengths is None
        else UnitColumns(Matrices(call.A), call.lengths.unsqueeze(1)),
        y=y,
        k=call.k,
        added=call.added,
        ends_unfitted=call.ends_unfitted,
        weights=call.weights,
        step=call.step,
    )
    current, noise, size = pursuit.start(call.x0), fitted_level(y.dtype, call.k), norm_in_range(y)
    done = size <= (tol if call.x0 is None else -1.0)
    iterations = torch.zeros_like(done, dtype=torch.int64)
    least, best_mask = torch.full_like(size, torch.inf), current.mask
    misfit, before_last = least, current
    path: list[Tensor] = []
    for iteration in range(1, call.n_iter + 1):
        previous, current = current, _advance_unless(done, Pursuit.advance, pursuit, current)
        path = [*path, current.x] if call.kept > 1 else [current.x]
        iterations = iterations + ~done
        before_last = previous.unless(done, before_last) if call.marks_fit else before_last
        last_misfit, misfit = misfit, norm_in_range(current.residual)
        if not is_stored(pursuit.A):
            done = done | ((last_misfit - misfit).abs() <= _LEAST_PROGRESS * misfit)
        if call.ends_unfitted:
            least, best_mask = least.minimum(misfit), torch.where(misfit < least, current.mask, best_mask)
        moved = norm_in_range(current.x - previous.x) > noise * norm_in_range(current.x)
        done = done | ~moved | (misfit <= noise * size) | (misfit <= tol)
        if modes.all_stopped(done, iteration):
            break
    path += path[-1:] * (call.kept - len(path))
    fitted = [pursuit.merged(before_last) > 0] if call.marks_fit else []
    if call.ends_unfitted and not modes.all_stopped(sound := ~(misfit > size), 0):
        current = current.with_mask(torch.where(sound, current.mask, best_mask))
        current = _advance_unless(sound, _refit, pursuit, current)
        path[-1], fitted = current.x, [torch.where(sound, wide, best_mask > 0) for wide in fitted]
    soundness = poison(current.mask).unsqueeze(-1)
    x = _without_rounding_error(pursuit.A, torch.stack(path, 1), noise * size) * soundness
    support = support_of(current.mask, call.k)
    return [x[:, : call.kept], support, x[:, -1].gather(-1, support), iterations.squeeze(-1), *fitted]


def _refit(pursuit: Pursuit, current: Iterate) -> Iterate:
    return pursuit.iterate(pursuit.fit(current.mask, torch.zeros_like(current.x), pursuit.k), current.mask)


def _advance_unless(
    done: Tensor, advance: Callable[[Pursuit, Iterate], Iterate], pursuit: Pursuit, current: Iterate
) -> Iterate:
    """Advances the signals that are not done. Where the host can see which those are, only they cost work."""
    if not modes.at_hand(done) or is_stack(pursuit.A):
        return advance(pursuit, current).unless(done, current)
    if not done.any():
        return advance(pursuit, current)
    rows = (~done).flatten().nonzero().flatten()
    advanced = advance(pursuit.of_signals(rows), Iterate(*[part[rows] for part in current]))
    return Iterate(*[whole.index_copy(0, rows, part) for whole, part in zip(current, advanced, strict=True)])


def _without_rounding_error(A: Products, x: Tensor, floor: Tensor) -> Tensor:
    """Zeroes each term of A x that is below `floor` (B, 1): the spare atoms of a signal sparser than k."""
    if not is_stored(A):
        return x  # its column norms would cost m products
    lengths = by_signal(A.column_norms(), x.shape[0])
    return torch.where(x.detach().abs() * lengths.unsqueeze(1) < floor.unsqueeze(1), 0.0, x)


def _check_options(sizes: Sizes) -> None:
    check_options(sizes, may_keep_none=True)
    check_count("the layers of weights", sizes.get("layers", 1), 1, "1")
    check_count("added", sizes["added"], sizes["N"], least=0)
    if ("step" in sizes) != (sizes["added"] == 0) or ("step" in sizes and sizes["ends_unfitted"]):
        raise ValueError("a pursuit takes either a step and refits, or adds atoms")
    if sizes["marks_fit"] and not sizes["ends_unfitted"]:
        raise ValueError(
            "marks_fit needs ends_unfitted, since any other pursuit's last fit is on its support"
        )


HARD_PURSUIT = Primitive(
    "hard_pursuit",
    Signature(
        inputs=[
            *SYSTEM,
            Slot("weights", "real", "layers B? N", optional=True),
            Slot("x0", "field", "B N", optional=True),
            Slot("step", "real", "B?", optional=True),
            TOL,
            Slot("lengths", "real", "G N", optional=True, since=2),
        ],
        options=[
            *OPTIONS,
            Option("added", "SymInt"),
            Option("ends_unfitted", "bool"),
            Option("marks_fit", "bool", default=False, since=2),
        ],
        outputs=[*OUTPUTS, Slot("fitted", "flag", "B N", when="marks_fit")],
        rule=_check_options,
    ),
    _definition,
    differentiable=False,
    advice="Pass full_output=True without return_path, which holds only the support and its values.",
)
