"""The arguments of OMP's two kernels. A "problem" is one signal, or the L signals that share a support."""

from typing import Any, NamedTuple


class Inputs(NamedTuple):
    """The signals of a launch, their scratch memory and the sizes."""

    y: Any  # (B, L, m)
    observed: Any  # (B, m) or None
    lengths: Any  # The atoms' squared norms, per matrix or `observed` signal. Only for rule="residual".
    work: Any  # Scratch memory, with a row for each problem.
    m: int
    N: int
    L: int


class Results(NamedTuple):
    """The primitive's outputs. `x` may be None, and so may the last three together."""

    x: Any
    support: Any
    coefficients: Any  # The primitive calls them `values`.
    iterations_ptr: Any
    residual_norm_ptr: Any
    status_ptr: Any
