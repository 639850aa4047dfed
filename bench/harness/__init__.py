"""Measuring: time, memory, and the limits of the machine."""
