"""OMP-Net and IHT-Net: the soft solvers as modules whose selection weights are trained."""

from greedy_ops.nn._iht_net import IHTNet
from greedy_ops.nn._omp_net import OMPNet

__all__ = ["IHTNet", "OMPNet"]
