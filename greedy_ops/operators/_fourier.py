"""The paper's partial Fourier matrix, by FFT."""

import math
from typing import Any

import torch
from torch import Tensor

from greedy_ops._base import modes
from greedy_ops._base.arguments import REAL_OF, ArrayLike, as_tensor, check_count
from greedy_ops.operators._operator import Operator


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
    _entries_per_step = 1 << 15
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

    def __init_subclass__(cls) -> None:
        """A subclass with other products has other columns, which only those products can show."""
        super().__init_subclass__()
        if (cls.matvec, cls.rmatvec) != (PartialFourier.matvec, PartialFourier.rmatvec):
            for name in ("_columns", "_column_norms", "_entries_per_step"):
                setattr(cls, name, getattr(Operator, name))

    def _look_for_repeats(self, _keys: Any = None) -> None:
        own = self.frequencies
        self._may_repeat = not modes.readable(own) or len(own.unique()) < len(own)

    def matvec(self, x: Tensor) -> Tensor:
        """`A x` (B, m) for x (B, N)."""
        m, frequencies = self.shape[0], self._frequencies_on(x.device)
        return torch.fft.fft(x).gather(-1, frequencies.expand(*x.shape[:-1], m)) * m**-0.5

    def rmatvec(self, r: Tensor) -> Tensor:
        """`A^H r` (B, N) for r (B, m)."""
        m, n_atoms = self.shape
        spectrum = r.new_zeros(*r.shape[:-1], n_atoms)
        frequencies, terms = self._frequencies_on(r.device), r * m**-0.5
        if self._may_repeat and r.is_cuda:  # on a GPU, `index_add_` sums repeats in an order that varies
            spectrum.movedim(-1, 0).index_put_((frequencies,), terms.movedim(-1, 0), accumulate=True)
        else:
            spectrum.index_add_(-1, frequencies, terms)
        return torch.fft.ifft(spectrum, norm="forward")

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
