"""The ops in plain PyTorch: any device, differentiable to any order, and safe under `torch.func`.

These functions define what the compiled back ends compute, edge cases included.
"""
