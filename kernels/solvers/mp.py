"""Matching pursuit runs on the routes and the searches of `omp`, with a subtraction in place of the fit."""

from greedy_ops.kernels.solvers.omp import forward as forward
