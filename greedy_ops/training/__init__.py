"""Training of the nets, and the files that hold them."""

from greedy_ops.training._checkpoint import load, save
from greedy_ops.training._fit import fit
from greedy_ops.training._history import History

__all__ = ["History", "fit", "load", "save"]
