"""Tests and times the Triton kernels on a GPU, from a bare checkout. docs/gpu.md describes the stages."""
