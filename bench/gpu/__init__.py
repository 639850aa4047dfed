"""The races on a GPU, and the sweep of its routes. `tools.gpu_check` runs them."""
