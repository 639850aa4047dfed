"""The public functions on a device that is not the host: waits, copies, early stops, TF32 and autocast."""

import collections
import copy
import threading

import pytest
import torch
from support.calls import assert_close, gaussian_matrix, measure, randn, sample
from torch._subclasses.fake_tensor import FakeTensorMode

import greedy_ops
from greedy_ops import iht, omp, problems, soft_topk_mask, use_backend
from greedy_ops._base import modes, precision
from greedy_ops.backends.plain.nonnegative import NonNegativeFit
from greedy_ops.kernels.ops import _gram
from greedy_ops.operators import Dictionary, Operator, PartialFourier, _dictionary
from greedy_ops.solvers._problem import Problem


class Traffic(torch.overrides.TorchFunctionMode):
    """Counts the reads of values, and the copies from the CPU. Unlike a dispatch mode, it is no tracer."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        self.counts["reads"] += name in (
            "__bool__",
            "__int__",
            "__float__",
            "item",
            "tolist",
            "equal",
            "numpy",
        )
        if name == "to" and args[0].is_cpu and not result.is_cpu and not (kwargs or {}).get("non_blocking"):
            self.counts["blocking copies"] += 1
        return result


def leave_the_host(monkeypatch):
    """CPU tensors count as a GPU's, whose values can be read, but only by waiting."""
    monkeypatch.setattr(modes, "at_hand", lambda tensor: False)


def counted(solve, monkeypatch):
    """The solution and the number of products, for an operator that is never formed."""
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    monkeypatch.setattr("greedy_ops.solvers._pursuit_steps._MOST_LISTED", 0)
    A, calls = PartialFourier(512, problems.random_support(512, 128, seed=0)), []
    y = A(problems.sparse_signals(2, 512, 8, seed=0))
    products = (lambda x: calls.append(x) or A.matvec(x), lambda r: calls.append(r) or A.rmatvec(r))
    return solve(Operator(A.shape, *products, dtype=A.dtype), y), len(calls)


LOOPS = {
    "htp": lambda A, y: greedy_ops.htp(A, y, 8),
    "cosamp": lambda A, y: greedy_ops.cosamp(A, y, 8),
    "subspace_pursuit": lambda A, y: greedy_ops.subspace_pursuit(A, y, 8),
    "soft_htp": lambda A, y: greedy_ops.soft_htp(A, y, 8, tau=1e-4, n_iter=2),
    "iht": lambda A, y: iht(A, y, 8, tol=1e-4),
    "omp": lambda A, y: omp(A, y, 64, tol=1e-4),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_stops_early_on_a_device(name, monkeypatch):
    expected, on_host = counted(LOOPS[name], monkeypatch)
    leave_the_host(monkeypatch)
    x, on_device = counted(LOOPS[name], monkeypatch)
    assert_close(x, expected)
    assert on_device <= 1.5 * on_host


def test_a_long_loop_seldom_asks_and_a_captured_one_never(monkeypatch):
    leave_the_host(monkeypatch)
    with Traffic() as traffic:
        assert not any(modes.all_stopped(torch.tensor([True, False]), n) for n in range(1, 101))
    assert traffic.counts["reads"] <= 33
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    with use_backend("torch"):
        _, products = counted(lambda A, y: greedy_ops.htp(A, y, 8, n_iter=2), monkeypatch)
    assert products > 400


@pytest.mark.parametrize("name", ["soft_topk_mask", "soft_omp", "soft_iht", "iht"])
def test_numbers_left_on_the_cpu_are_not_copied(name):
    call = sample(name, n_iter=1).map(lambda tensor: tensor.to("meta") if tensor.ndim else tensor)
    with Traffic() as traffic:
        assert call().is_meta and call.tracked()().requires_grad
    assert not traffic.counts["blocking copies"]


@pytest.mark.parametrize(("name", "key"), [("soft_topk_mask", "tau"), ("soft_omp", "tau"), ("iht", "step")])
def test_a_number_left_on_the_cpu_is_checked_before_it_is_sent(name, key):
    call = sample(name).map(lambda tensor: tensor.to("meta"))
    with pytest.raises(ValueError, match=f"{key} must be finite"):
        call(**{key: torch.tensor([0.5, -1.0])})


def test_a_positive_fit_reads_nothing_while_it_is_captured(monkeypatch):
    monkeypatch.setattr(modes, "captured", lambda tensor: True)
    fit = NonNegativeFit(torch.ones(2, 3))
    with Traffic() as traffic:
        fit.append(torch.ones(2, 3), torch.ones(2, 1, dtype=torch.bool))
    assert not traffic.counts["reads"]
    assert_close(fit.coefficients(), torch.ones(2, 1))


def test_a_tau_for_each_signal_is_sent_without_a_wait():
    with FakeTensorMode(), Traffic() as traffic, use_backend("triton"):
        mask = soft_topk_mask(torch.empty(2, 5, device="cuda"), 2, tau=torch.ones(2))
    assert mask.is_cuda and not traffic.counts["blocking copies"]


def test_an_operator_left_on_the_cpu_is_copied_once_and_follows_changes():
    A, y = PartialFourier(16, range(8)), torch.empty(2, 8, device="meta")
    with Traffic() as traffic:
        iht(A, y, 2, n_iter=2), omp(A, y, 2)
        assert traffic.counts["blocking copies"] == 1
        A.frequencies.numpy()[0] = 9
        A.adjoint(y)
        assert traffic.counts["blocking copies"] == 2
    assert copy.deepcopy(A)._sent is None


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_a_dictionary_on_a_device_never_waits_and_is_never_stale(backend, dtype, monkeypatch):
    leave_the_host(monkeypatch)
    monkeypatch.setattr(_dictionary, "LEAST_KEPT_ON_DEVICE", 0)
    A = gaussian_matrix(2, 3, 6, dtype=dtype)
    dictionary, y = Dictionary(A), measure(A, (2,), 1)

    def gram():
        with Traffic() as traffic, monkeypatch.context() as patch:
            patch.setattr(
                _gram, "launch", lambda *a, launch=_gram.launch, **k: launches.append((launch, a, k))
            )
            launches = []
            kept = Problem(dictionary, y, None).gram()
        assert not traffic.counts["reads"]
        for launch, arguments, keywords in launches:  # the interpreter itself reads values
            launch(*arguments, **keywords)
        return kept

    gram().fill_(7)
    assert (gram() == 7).all(), "it was formed again for the same matrix"
    A.data[1, 2, 5] = 3
    assert_close(gram(), A.mH @ A)
    A.data[0] *= 2
    assert_close(omp(dictionary, y, 1), greedy_ops.reference.pomp(A, y, 1, normalize=True))


def test_autocast_is_off_on_mps_too():
    with FakeTensorMode(), torch.autocast("mps", torch.float16):
        A, y, rows = (torch.empty(shape, device="mps") for shape in [(4, 6), (4,), (2, 6)])
        assert (rows @ A.T).dtype == torch.float16
        assert greedy_ops.projected_lstsq(A, y, rows).dtype == torch.float32
        assert modes.outside_autocast(torch.matmul, A)(rows, A.T).dtype == torch.float32


def switches():
    libraries = [library.fp32_precision for library in precision._LIBRARIES]
    try:
        return torch.get_float32_matmul_precision(), *libraries
    except RuntimeError:
        return "mixed", *libraries


def rounds():
    return any(value in ("high", "medium", "tf32", "bf16") for value in switches())


class RoundedProducts(torch.overrides.TorchFunctionMode):
    """Keeps ten bits of each product's operands while a switch allows it, as hardware with TF32 does."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in ("matmul", "__matmul__", "mm", "bmm") and rounds():
            args = [(t.contiguous().view(torch.int32) & -8192).view(torch.float32) for t in args]
        return function(*args, **(kwargs or {}))


@pytest.fixture(params=["high", "medium", "all libraries", "one library"])
def tf32(request, reset_tf32):
    if request.param in ("high", "medium"):
        torch.set_float32_matmul_precision(request.param)
    elif not precision.BY_LIBRARY:
        pytest.skip("needs torch 2.9")
    elif request.param == "all libraries":
        torch.backends.fp32_precision = "tf32"
    else:
        torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    return request.param


@pytest.fixture
def reset_tf32():
    yield
    torch.set_float32_matmul_precision("highest")
    for holder in (torch.backends, *precision._LIBRARIES) if precision.BY_LIBRARY else ():
        holder.fp32_precision = "none"


@pytest.mark.parametrize("backend", ["torch"], indirect=True)
def test_accuracy_does_not_depend_on_tf32(backend, tf32):
    A = gaussian_matrix(40, 60, dtype=torch.float32)
    y, before = measure(A, (2,), 3, noise=0), switches()
    with RoundedProducts():
        assert (A.T @ A).diagonal().sub(1).abs().max() > 1e-4
        solutions = [iht(A, y, 3, tol=1e-5), omp(Dictionary(A), y, 3), greedy_ops.cosamp(A, y, 3)]
    assert all((y - x.double() @ A.double().T).norm(dim=-1).max() < 2e-5 for x in solutions)
    assert switches() == before
    if tf32 == "all libraries":
        torch.backends.fp32_precision = "ieee"
        assert not rounds(), "a library no longer follows the common switch"


def test_tf32_returns_when_the_last_thread_is_done_even_after_an_error(tf32):
    before, entered, released, seen = switches(), threading.Event(), threading.Event(), []

    def solve(product):
        iht(Operator((3, 3), product, product, dtype=torch.float64), randn(3), 1, n_iter=1)

    def second(x):
        entered.set()
        assert released.wait(60)
        seen.append(rounds())
        return x

    def first(x):
        other.start()
        assert entered.wait(60)
        raise ZeroDivisionError

    other = threading.Thread(target=solve, args=(second,))
    with pytest.raises(ZeroDivisionError):
        solve(first)
    released.set()
    other.join()
    assert seen and not any(seen) and switches() == before


def test_the_gpus_switch_is_off_for_its_products_alone(reset_tf32):
    torch.backends.cuda.matmul.allow_tf32 = True
    with modes.without_autocast(torch.device("cuda")):
        assert not torch.backends.cuda.matmul.allow_tf32
    assert torch.backends.cuda.matmul.allow_tf32
