"""Builds the C++ core with other toolchains, and runs the suite's tests of it on each build."""
