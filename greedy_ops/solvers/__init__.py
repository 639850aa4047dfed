"""The solvers. Their loops are in plain PyTorch, which the fused kernels must match."""
