"""The solvers. Each file holds an algorithm's loop, which also defines its fused kernels."""
