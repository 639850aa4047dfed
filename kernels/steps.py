"""This back end's part of the steps that are no primitives. See `greedy_ops.backends.step`."""

from greedy_ops.kernels.solvers.omp import may_read_gram

__all__ = ["may_read_gram"]
