"""The `greedy-ops` command."""
