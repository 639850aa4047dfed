"""The ops: argument checks, and their primitives registered under `torch.ops.greedy_ops`."""
