"""The paper's partial Fourier matrix, by FFT."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import REAL_OF, ArrayLike, as_tensor, check_count
from greedy_ops.operators._operator import Operator

_RADIX = 16
_LEAST_SPLIT = 1 << 16  # entries for each signal of the batch


def _twiddles(signals: Tensor, n_atoms: int, sign: int) -> Tensor | None:
    """The factors (radix, N / radix) between the two stages of a split FFT, or None if one stage is faster.

    On a CPU torch plans each FFT anew, and for a few long signals that takes as long as the transform.
    """
    if modes.transformed() or not modes.at_hand(signals) or n_atoms % _RADIX or not signals.is_complex():
        return None
    return (
        _roots(n_atoms, signals.dtype, sign) if signals.shape[:-1].numel() * _LEAST_SPLIT <= n_atoms else None
    )


@functools.lru_cache(maxsize=4)
@torch.inference_mode(False)
def _roots(n_atoms: int, dtype: torch.dtype, sign: int) -> Tensor:
    steps = torch.arange(_RADIX, device="cpu").outer(torch.arange(n_atoms // _RADIX, device="cpu"))
    angle = steps.double() * (sign * 2 * math.pi / n_atoms)
    return torch.complex(angle.cos(), angle.sin()).to(dtype)


class PartialFourier(Operator):
    """`A[j, l] = exp(-2 pi i frequencies[j] l / N) / sqrt(m)`, in O(N log N) time and O(N) memory a signal.

    Its columns have unit norm.

    Args:
        n_atoms: N, the length of a signal.
        frequencies: (m,) integers in -N..N-1, taken modulo N. They may repeat.
        dtype: complex64 or complex128. With float64 or complex128 signals it computes in complex128.

    Example:
        >>> A = PartialFourier(8, [0, 1, -2, 3])
        >>> y = A([0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0])
        >>> omp(A, y, 1).abs().round(decimals=4)
        tensor([0., 0., 0., 2., 0., 0., 0., 0.])
    """

    frequencies: Tensor
    # Frequencies that were left on the CPU, and their copy on a device.
    _sent: tuple[Tensor, Tensor] | None = None
    _may_repeat = True  # False if the frequencies are known to be distinct

    def __init__(self, n_atoms: int, frequencies: ArrayLike, *, dtype: torch.dtype = torch.complex64) -> None:
        n_atoms = check_count("n_atoms", n_atoms)
        frequencies = as_tensor("frequencies", frequencies)
        if frequencies.ndim != 1 or not len(frequencies):
            raise ValueError(f"frequencies must have shape (m,) with m >= 1, got {tuple(frequencies.shape)}")
        if frequencies.dtype == torch.bool or frequencies.dtype in REAL_OF:
            hint = "; for a mask, pass mask.nonzero()[:, 0]" if frequencies.dtype == torch.bool else ""
            raise TypeError(f"frequencies must be integers, got {frequencies.dtype}{hint}")
        frequencies = frequencies.long()
        if modes.readable(frequencies):
            low, high = map(int, frequencies.aminmax())
            if low < -n_atoms or high >= n_atoms:
                raise ValueError(
                    f"frequencies must be in -N..N-1 = {-n_atoms}..{n_atoms - 1}, got {low}..{high}"
                )
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
        super().__init__((len(frequencies), n_atoms), dtype=dtype)
        self.register_buffer("frequencies", frequencies % n_atoms)
        self._look_for_repeats()
        self.register_load_state_dict_post_hook(PartialFourier._look_for_repeats)

    def _look_for_repeats(self, _keys: Any = None) -> None:
        own = self.frequencies
        self._may_repeat = not modes.readable(own) or len(own.unique()) < len(own)

    def matvec(self, x: Tensor) -> Tensor:
        """`A x` (B, m) for x (B, N)."""
        (m, n_atoms), frequencies = self.shape, self._frequencies_on(x.device)
        if (twiddles := _twiddles(x, n_atoms, -1)) is None:
            spectrum = torch.fft.fft(x)
        else:
            spectrum = torch.fft.fft(twiddles * torch.fft.fft(x.unflatten(-1, twiddles.shape), dim=-2))
            spectrum, frequencies = spectrum.flatten(-2), self._split_places()
        return spectrum.gather(-1, frequencies.expand(*x.shape[:-1], m)) * m**-0.5

    def rmatvec(self, r: Tensor) -> Tensor:
        """`A^H r` (B, N) for r (B, m)."""
        m, n_atoms = self.shape
        spectrum = r.new_zeros(*r.shape[:-1], n_atoms)
        frequencies, terms = self._frequencies_on(r.device), r * m**-0.5
        if (twiddles := _twiddles(r, n_atoms, 1)) is not None:
            spectrum = spectrum.index_add_(-1, self._split_places(), terms).unflatten(-1, twiddles.shape)
            spectrum = torch.fft.ifft(spectrum, norm="forward").mul_(twiddles)
            return torch.fft.ifft(spectrum, dim=-2, norm="forward").flatten(-2)
        if self._may_repeat and r.is_cuda:  # on a GPU, `index_add_` sums repeats in an order that varies
            spectrum.movedim(-1, 0).index_put_((frequencies,), terms.movedim(-1, 0), accumulate=True)
        else:
            spectrum.index_add_(-1, frequencies, terms)
        return torch.fft.ifft(spectrum, norm="forward")

    def _split_places(self) -> Tensor:
        """Where a split FFT leaves each frequency: the spectrum (N / radix, radix) lies transposed."""
        own = self.frequencies.cpu()
        return (own & (_RADIX - 1)) * (self.shape[1] // _RADIX) + (own >> _RADIX.bit_length() - 1)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sent": None}

    def _frequencies_on(self, device: torch.device) -> Tensor:
        """A copy to a GPU is a wait, so an operator that was left on the CPU makes it once."""
        own = self.frequencies
        if own.device == device or not modes.at_hand(own) or modes.transformed():
            return own.to(device)
        sent = self._sent  # Read once: another thread may replace it.
        if sent is None or sent[1].device != device or not torch.equal(sent[0], own):
            with torch.inference_mode(False):
                sent = self._sent = (own.clone(), own.to(device))
        return sent[1]

    def _argument_dtype(self, wanted: torch.dtype) -> torch.dtype:
        return wanted

    def _follows_casts(self) -> bool:
        return True

    def _columns(self, atoms: Tensor, dtype: torch.dtype) -> Tensor:
        n_atoms = self.shape[1]
        steps = atoms.unsqueeze(-1) * self._frequencies_on(atoms.device)
        if modes.readable(steps) and steps.numel() > n_atoms:  # there are only N different entries
            roots = self._entries(torch.arange(n_atoms, device=atoms.device), dtype)
            return roots.take(steps.remainder_(n_atoms))
        return self._entries(steps, dtype)

    def _entries(self, steps: Tensor, dtype: torch.dtype) -> Tensor:
        """exp(-2 pi i steps / N) / sqrt(m)."""
        m, n_atoms = self.shape
        # Reduced in integers to within half a turn, the angle is accurate however large N is.
        half = n_atoms // 2
        angle = ((steps + half) % n_atoms - half).to(REAL_OF[dtype]) * (-2 * math.pi / n_atoms)
        return torch.complex(angle.cos(), angle.sin()) / math.sqrt(m)

    def _column_norms(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.ones(self.shape[1], dtype=REAL_OF[dtype], device=device)
