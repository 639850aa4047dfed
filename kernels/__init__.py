"""Triton kernels and their launchers, one module for each primitive."""
