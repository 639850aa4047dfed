"""Fixtures for the tests of the Triton back end alone."""

import pytest
import torch

from greedy_ops import use_backend


@pytest.fixture
def interpreted(request):
    if request.config.getoption("device") != "cpu":
        pytest.skip("watches the interpreter, which --device cuda switches off")
    from triton_checks import interpreter

    interpreter.accelerate()
    return interpreter


@pytest.fixture
def gpu(request):
    if request.config.getoption("device") != "cuda":
        pytest.skip("needs a GPU: run with --device cuda")
    with use_backend("triton"), torch.device("cuda"):
        yield torch.device("cuda")


@pytest.fixture
def fresh_tiles(monkeypatch):
    """Tiles are cached, which would hide a change of the limits behind them."""
    from greedy_ops.kernels.ops import soft_topk_mask
    from greedy_ops.kernels.solvers import _omp_qr, _soft_omp_whole

    for module in (soft_topk_mask, _soft_omp_whole):
        monkeypatch.setattr(module, "_tile", module._tile.__wrapped__)
    monkeypatch.setattr(_omp_qr, "tile_for", _omp_qr.tile_for.__wrapped__)


@pytest.fixture
def launches(request, monkeypatch):
    """The list of (kernel's name, arguments) of every launch. In the interpreter, each access is audited."""
    from greedy_ops.kernels import _launch

    recorded, run = [], _launch.run

    def watched(kernel, grid, device, arguments):
        recorded.append((kernel.__name__, arguments))
        if device.type != "cpu":
            run(kernel, grid, device, arguments)
            return None  # no binary to remember, so the next launch comes here too
        from triton_checks.audit import Audit

        with request.getfixturevalue("interpreted").observed_by(Audit(kernel.__name__, arguments)):
            return run(kernel, grid, device, arguments)

    monkeypatch.setattr(_launch, "run", watched)
    monkeypatch.setattr(_launch, "_plans", {})
    return recorded


@pytest.fixture
def exposed_tape(monkeypatch):
    """Hooks get the saved tensors themselves, and so can alter a tape as a direct call of an op could."""
    monkeypatch.setattr("greedy_ops._base.modes.exact_saves", lambda: None)
