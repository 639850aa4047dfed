"""What the learner reads from its first sample."""

import pytest
import torch
from support.calls import assert_close, randn

from greedy_ops.learning._sample import _leading_axes


@pytest.mark.parametrize("largest", [10.0, 1e9])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_the_leading_axes_of_long_rows_are_their_singular_vectors(dtype, largest):
    left, right = (torch.linalg.qr(randn(length, 20, dtype=dtype)).Q for length in (20, 90))
    sizes = torch.tensor([largest, 3, 2, *[0.5] * 17], dtype=torch.float64)
    found, axes = _leading_axes(left * sizes @ right.mH, 3)
    assert_close(found[:3] / sizes[:3], torch.ones(3), 1e-6)
    assert_close((axes[:3] @ right[:, :3]).abs(), torch.eye(3), 1e-6)
