"""The choice of back end and the launchers, on CUDA tensors that have no data.

Reading a value from a fake tensor raises, so these calls also show that the host never waits.
"""

import contextlib

import pytest
import torch
from support.calls import EVERY_VARIANT, sample
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from triton_checks.audit import leaves

from greedy_ops import backends
from greedy_ops.kernels import _batch, _launch
from greedy_ops.kernels.math import _ranking
from greedy_ops.kernels.ops import masked_lstsq, soft_topk_mask
from greedy_ops.kernels.solvers import _iht, omp
from greedy_ops.ops._primitive import Primitive

DEVICE = torch.device("cuda", 0)


class WithoutDeviceGuards(torch.overrides.TorchFunctionMode):
    """A CPU build refuses the few tensor methods that select the device before they reach an op."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            view, key = args[0], args[1] if isinstance(args[1], tuple) else (args[1],)
            dim = 0
            for position, index in enumerate(key):
                if index is ...:
                    dim = view.ndim - (len(key) - position - 1)
                elif isinstance(index, slice):
                    view, dim = torch.ops.aten.slice(view, dim, index.start, index.stop), dim + 1
                else:
                    view = view.select(dim, index)
            return view if name == "__getitem__" else torch.ops.aten.copy_(view, args[2])
        if name == "data_ptr":
            return 0
        if name == "__int__":
            return torch.ops.aten._local_scalar_dense(*args)
        if name in ("copy_", "contiguous"):
            return getattr(torch.ops.aten, name)(*args)
        return function(*args, **(kwargs or {}))


@pytest.fixture
def device_launches(monkeypatch):
    """Stands in for the driver. Lists each launch's kernel, and checks its device, grid and arguments."""
    recorded, current, run = [], [], _launch.run

    @contextlib.contextmanager
    def select(device):
        current.append(device)
        yield
        current.pop()

    class Kernel:
        def __init__(self, kernel):
            self.kernel = kernel

        def __getitem__(self, grid):
            assert len(grid) == 1 and grid[0] > 0
            return self.start

        def start(self, num_warps, num_stages, enable_fp_fusion, maxnreg=0, **arguments):
            assert current == [DEVICE] and 1 <= num_warps <= 16 and maxnreg * num_warps * 32 <= 65536
            assert arguments.keys() == set(self.kernel.arg_names)
            for name, value in leaves(arguments):
                is_constant = name in self.kernel.fn.__annotations__
                assert is_constant or not isinstance(value, float), f"{name} would be rounded to float32"
                if isinstance(value, torch.Tensor):
                    assert value.device == DEVICE and not value.is_complex(), name
            recorded.append(self.kernel.__name__)

    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(_launch, "run", lambda kernel, *rest: run(Kernel(kernel), *rest))
    return recorded


def primitive_calls(call):
    """The primitives that a call reaches with and without gradients, and their arguments."""
    calls, original = [], Primitive.__call__

    def record(primitive, **arguments):
        if not any(seen is primitive for seen, _ in calls) and backends.requested() != "torch":
            calls.append((primitive, primitive.signature.call(**arguments)))
        with backends.use_backend("torch"):
            return original(primitive, **arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Primitive, "__call__", record)
        call()
        call.tracked()()
    return calls


def run_on_fake_cuda(call):
    """Fake tensors stop at an op's shape rule, so this calls what the dispatcher would for real ones."""
    for primitive, arguments in primitive_calls(call):
        with FakeTensorMode(), WithoutDeviceGuards():
            fakes = [
                torch.empty(each.shape, dtype=each.dtype, device=DEVICE)
                if isinstance(each, torch.Tensor)
                else each
                for each in arguments
            ]
            fakes = primitive.signature.call(*fakes)
            outputs = primitive.execute(fakes, primitive.concrete_plan(fakes, "auto", record=False))
            assert all(output.device == DEVICE for output in outputs)
            if primitive.differentiable:
                result, *tape = primitive.execute(fakes, primitive.concrete_plan(fakes, "auto", record=True))
                inputs = fakes[: len(primitive.signature.inputs)]
                needs = [each is not None and each.dtype.to_real().is_floating_point for each in inputs]
                kept = result if primitive.keeps_result else None
                grads = primitive._run_backward(fakes, "auto", torch.empty_like(result), kept, tape, needs)
                wanted = [each for each, need in zip(inputs, needs, strict=True) if need]
                assert [(t.shape, t.dtype, t.device) for t in grads] == [
                    (t.shape, t.dtype, t.device) for t in wanted
                ]


@pytest.mark.parametrize("limits", ["real", "lowered"])
@pytest.mark.parametrize("name", EVERY_VARIANT)
def test_cuda_tensors_reach_the_kernels_and_the_host_never_waits(
    device_launches, kernel_calls, monkeypatch, name, limits
):
    options = {"max_support": 11} if name.startswith("masked") else {}
    if limits == "lowered":
        lowered = [
            (_batch, "WORKSPACE_BYTES"),
            (_ranking, "MAX_RANKED"),
            (_iht, "MAX_HEAD"),
            (_batch, "MAX_MATRIX_BYTES"),
            (omp, "TINY_READS"),
            (omp, "STEP_READS"),
            (omp, "STEP_PRODUCTS"),
            (soft_topk_mask, "MAX_HEAD"),
        ]
        for module, limit in lowered:
            monkeypatch.setattr(module, limit, 1)
        options |= {"tol": 0.1} if name in ("omp", "iht", "iht-normalized") else {}
    run_on_fake_cuda(sample(name, torch.complex64 if limits == "real" else torch.float32, **options))
    assert device_launches and {backend for backend, *_ in kernel_calls} == {"triton"}


def test_a_wide_support_is_thinned_without_a_wait(device_launches, monkeypatch):
    monkeypatch.setattr(masked_lstsq, "MAX_WIDTH", 1)
    run_on_fake_cuda(sample("masked_lstsq", m=3, N=11, max_support=11))
    assert "mark_independent" in device_launches


def test_masked_lstsq_without_a_bound_is_the_one_call_that_waits(device_launches):
    with pytest.raises(DataDependentOutputException):
        run_on_fake_cuda(sample("masked_lstsq"))
