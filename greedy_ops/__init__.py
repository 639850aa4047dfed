"""Fast, differentiable greedy sparse recovery for PyTorch."""

import importlib
from types import ModuleType

from greedy_ops.backends import use_backend
from greedy_ops.learning import learn_dictionary
from greedy_ops.ops.bounded_topk_mask import bounded_topk_mask
from greedy_ops.ops.masked_lstsq import masked_lstsq
from greedy_ops.ops.projected_lstsq import projected_lstsq
from greedy_ops.ops.soft_topk_mask import soft_topk_mask
from greedy_ops.ops.softsort import softsort
from greedy_ops.ops.softsort_apply import softsort_apply
from greedy_ops.solvers import _released  # noqa: F401 (it registers ops)
from greedy_ops.solvers.cosamp import cosamp, soft_cosamp
from greedy_ops.solvers.htp import htp, soft_htp
from greedy_ops.solvers.iht import iht
from greedy_ops.solvers.mp import mp
from greedy_ops.solvers.omp import omp
from greedy_ops.solvers.result import Result, Status
from greedy_ops.solvers.soft_iht import soft_iht
from greedy_ops.solvers.soft_omp import soft_omp
from greedy_ops.solvers.somp import somp
from greedy_ops.solvers.subspace_pursuit import soft_subspace_pursuit, subspace_pursuit

__version__ = "0.2.0"

__all__ = [
    "Result",
    "Status",
    "bounded_topk_mask",
    "cosamp",
    "htp",
    "iht",
    "learn_dictionary",
    "masked_lstsq",
    "mp",
    "omp",
    "projected_lstsq",
    "soft_cosamp",
    "soft_htp",
    "soft_iht",
    "soft_omp",
    "soft_subspace_pursuit",
    "soft_topk_mask",
    "softsort",
    "softsort_apply",
    "somp",
    "subspace_pursuit",
    "use_backend",
]

_LAZY_MODULES = ("nn", "operators", "pictures", "problems", "reference", "sklearn", "theory", "training")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
