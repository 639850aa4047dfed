"""The thin wrapper of the C++ core, one module for each primitive."""
