import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import ArrayLike, Operands, Scalar
from greedy_ops._base.shapes import broadcast, flatten
from greedy_ops._base.signature import Signature, Slot
from greedy_ops.backends.plain import linalg
from greedy_ops.backends.plain.sorting import softsort_apply as plain
from greedy_ops.ops._invalid import filled, valid_rows, valid_scores
from greedy_ops.ops._primitive import Primitive
from greedy_ops.ops._registered import register_public
from greedy_ops.ops._selection import SCORES, TAU, K, check_k, count_rows
from greedy_ops.ops.softsort import SOFTSORT

_MOST_FORMED_ROWS = 8

SOFTSORT_APPLY = Primitive(
    "softsort_apply",
    Signature(
        inputs=[SCORES, Slot("values", "real", "B N D"), TAU],
        options=[K],
        outputs=[Slot("product", "real", "B k D")],
        rule=check_k,
    ),
    plain,
)


def softsort_apply(scores: ArrayLike, values: ArrayLike, k: int | None = None, *, tau: Scalar) -> Tensor:
    """`softsort(scores, k, tau=tau) @ values`, exactly, in O(N log N) time and O(N) memory.

    Args:
        scores: Real, (..., N). A score of `-inf` is masked out, and its values are ignored.
        values: Real or complex, (N,) or (..., N, D), as for `torch.matmul`.
        k: The number of rows; all N by default.
        tau: The temperature: a number, or a tensor that broadcasts to the batch. 0 is the hard operator.

    Returns:
        (..., k) for one vector of values, else (..., k, D).

    Example:
        >>> scores = torch.tensor([1.0, 3.0, 0.5, 4.5])
        >>> softsort_apply(scores, scores, tau=0.75)
        tensor([4.2780, 2.9797, 0.9467, 0.7350])
    """
    operands = Operands()
    scores = operands.add("scores", scores, real=True)
    values = operands.add("values", values)
    n, k = scores.shape[-1], count_rows(scores, k)
    columns = values.unsqueeze(-1) if values.ndim == 1 else values
    if columns.shape[-2] != n:
        hint = "; for one vector a row of scores, pass values[..., None]" if values.shape[-1] == n else ""
        raise ValueError(
            f"values must have shape (N,) or (..., N, D) with N = {n}, got {tuple(values.shape)}{hint}"
        )
    batch = broadcast("values", tuple(columns.shape[:-2]), tuple(scores.shape[:-1]))
    columns = flatten(operands.field(columns), batch, 2)
    is_complex = columns.is_complex()
    rows, tau = flatten(operands.real(scores), batch, 1), operands.per_signal("tau", tau, batch)
    valid = valid_scores(rows, tau, values)
    columns = torch.cat([columns.real, columns.imag], -1) if is_complex else columns
    spoilt = None  # the columns of the product that will be NaN, which must stay out of the gradient of tau
    if modes.needs_grad((rows, tau)) and valid_rows(columns) is not None:
        spoilt = (~columns.isfinite() & (rows > -torch.inf).unsqueeze(-1)).any(1, keepdim=True)
        columns = columns.masked_fill(spoilt, 0.0)
    product = _product(filled(rows, valid, 0.0), columns, tau, k)
    product = filled(product if spoilt is None else product.masked_fill(spoilt, torch.nan), valid, torch.nan)
    if is_complex:
        product = torch.complex(*product.tensor_split(2, -1))
    return operands.result(product.squeeze(-1) if values.ndim == 1 else product, batch)


def _product(scores: Tensor, values: Tensor, tau: Tensor, k: int) -> Tensor:
    """On a GPU, a few rows of the matrix cost less than sorting all the scores."""
    n = scores.shape[1]
    if not scores.is_cpu and type(n) is int and k <= _MOST_FORMED_ROWS and n >= 32 * max(k, 4):
        return _by_rows(scores, values, tau, k)
    return SOFTSORT_APPLY(scores=scores, values=values, tau=tau, k=k)


def _by_rows(scores: Tensor, values: Tensor, tau: Tensor, k: int) -> Tensor:
    first_node, values = modes.next_node(), torch.where(scores.unsqueeze(-1) > -torch.inf, values, 0.0)
    with modes.without_autocast(scores.device):
        result = linalg.product(SOFTSORT(scores=scores, tau=tau, k=k), values)
    modes.keep_autocast_off(result, first_node)
    return result


register_public(
    softsort_apply,
    "(Tensor scores, Tensor values, SymInt? k=None, *, Tensor tau)",
    ".number(Tensor scores, Tensor values, SymInt? k=None, *, float tau)",
)
