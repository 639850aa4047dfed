"""The solvers. A file holds an algorithm in plain PyTorch, which its fused kernels must match."""
