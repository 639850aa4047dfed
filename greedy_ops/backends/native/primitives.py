"""The primitives of the C++ core, with what their signatures do not say: above all, their tapes."""

import torch

from greedy_ops._base import memory
from greedy_ops._base.contract import Buffers, Call, Sizes
from greedy_ops.backends.native._kernel import Arguments, Kernel, Recorded


class _Matching(Kernel):
    """OMP or MP, whose kernel is told how much memory a Gram matrix may take."""

    def _arguments(self, call: Call, tape: Buffers) -> Arguments:
        if call.A.itemsize < 4:  # a program that was exported on a GPU passes a half-precision A as it is
            call = call._replace(A=call.A.float())
        arguments = super()._arguments(call, tape)
        n_atoms, most_bytes = arguments["N"], memory.SMALL_GRAM_BYTES
        # A call with less work than this could not even repay the writing of a Gram matrix.
        if n_atoms**2 * call.A.itemsize > most_bytes and call.y.numel() * call.k > 32 * n_atoms:
            most_bytes = memory.most_gram_bytes() // min(arguments["G"], torch.get_num_threads())
        arguments["most_gram_bytes"] = most_bytes
        return arguments


def _live_size(sizes: Sizes) -> int:
    """The words that mark a row's live entries on a tape, one bit an entry: `Subset::tape_size`."""
    return (sizes["N"] + 31) // 32


def _head(sizes: Sizes) -> list[Recorded]:
    """The positions of each row's k largest scores."""
    return [Recorded("head", "position", (sizes["B"], sizes["k"]))]


def _thresholds(sizes: Sizes) -> list[Recorded]:
    """Each row's `Threshold` of csrc/math/bounded_mask.h."""
    return [Recorded("thresholds", "field", (sizes["B"], 7))]


def _soft_omp_layers(sizes: Sizes) -> list[Recorded]:
    layers = (sizes["B"], sizes["k"])
    return [
        Recorded("vectors", "field", (*layers, sizes["N"] + sizes["m"])),
        Recorded("picks", "position", (*layers, 1 + _live_size(sizes))),
    ]


def _soft_iht_layers(sizes: Sizes) -> list[Recorded]:
    layers = (sizes["B"], sizes["n_iter"] + 1)
    return [
        Recorded("tape_u", "field", (*layers, sizes["N"])),
        Recorded("tape_residual", "field", (*layers, sizes["m"])),
        Recorded("tape_head", "position", (*layers, sizes["k"] + _live_size(sizes))),
        Recorded("tape_length", "real", layers),
    ]


softsort = Kernel("softsort", records=_head)
soft_topk_mask = Kernel("soft_topk_mask", records=_head)
softsort_apply = Kernel("softsort_apply", records=_head)
bounded_topk_mask = Kernel("bounded_topk_mask", records=_thresholds)
masked_lstsq = Kernel("masked_lstsq")
projected_lstsq = Kernel("projected_lstsq")
support_fit = Kernel("support_fit")
omp = _Matching("omp")
somp = _Matching("omp", fixed={"observed": None, "positive": False, "by_residual": False})
mp = _Matching("mp", fixed={"observed": None, "by_residual": False, "kept": 0})
mp_values = Kernel("mp_values", fixed={"observed": None, "lengths": None, "kept": 1})
iht = Kernel("iht", fixed={"tau": None})
hard_pursuit = Kernel("hard_pursuit")
soft_omp = Kernel("soft_omp", records=_soft_omp_layers)
soft_iht = Kernel("soft_iht", records=_soft_iht_layers)
