"""The choice of back end and of instruction set, and what happens when one is missing."""

import functools
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from support.calls import (
    EVERY_FUNCTION,
    EVERY_VARIANT,
    SOFT,
    assert_all_close,
    assert_backward_stable,
    assert_close,
    assert_matches_reference,
    on_native,
    randn,
    run_python,
    sample,
)
from torch.utils.checkpoint import checkpoint

from greedy_ops import backends, use_backend
from greedy_ops.ops.softsort import SOFTSORT


def test_cpu_tensors_go_to_the_native_back_end_by_default(kernel_calls):
    sample("softsort")()
    assert kernel_calls == [("native", "softsort", "forward")]


def test_blocks_nest_and_are_undone_by_an_exception(kernel_calls):
    call = sample("softsort")
    with use_backend("native"):
        with pytest.raises(KeyError), use_backend("torch"):
            call()
            raise KeyError
        assert not kernel_calls
        call()
    assert len(kernel_calls) == 1


def test_a_backward_pass_uses_the_back_end_of_its_forward_pass(kernel_calls):
    call = sample("softsort").tracked()
    with use_backend("native"):
        output = call()
    with use_backend("torch"):
        output.sum().backward()
    assert kernel_calls[-1] == ("native", "softsort", "backward")


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ValueError, match="'torch', 'native', 'triton', got 'cuda'"), use_backend("cuda"):
        pass


def test_threads_call_at_once_each_on_its_own_native_or_plain_back_end(monkeypatch):
    from greedy_ops import backends

    users, load = set(), backends.implementation
    monkeypatch.setattr(
        backends, "implementation", lambda *key: users.add(threading.get_ident()) or load(*key)
    )
    calls = [sample(name, batch=(40,)) for name in EVERY_FUNCTION]
    expected = [call.exact().run() for call in calls]
    names = ["native", "torch", "native", "native"]
    together = threading.Barrier(len(names), timeout=60)
    torch.set_num_threads(2)

    def work(name):
        with use_backend(name):
            together.wait()
            for _ in range(1 if name == "torch" else 4):
                for call, results in zip(calls, expected, strict=True):
                    assert_all_close(call.run(), results, 1e-9)
            together.wait()
        return threading.get_ident()

    with ThreadPoolExecutor(len(names)) as pool:
        threads = list(pool.map(work, names))
    assert [thread in users for thread in threads] == [name == "native" for name in names]


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_backward_pass_on_another_thread_recomputes_on_the_back_end_in_force(kernel_calls, reentrant):
    """CUDA runs every backward pass on a thread of its own."""
    call = sample("soft_topk_mask").tracked()
    with use_backend("torch"), ThreadPoolExecutor(1) as other:
        mask = checkpoint(lambda scores: call(scores=scores), call["scores"], use_reentrant=reentrant)
        other.submit(mask.square().sum().backward).result()
        assert call["scores"].grad is not None and not kernel_calls
        other.submit(call).result()  # outside a backward pass, a thread keeps the default
    assert {name for name, *_ in kernel_calls} == {"native"}


def test_missing_back_ends_say_how_to_get_them_and_a_fall_back_warns_once():
    script = """
        import sys, warnings
        import torch
        sys.modules["greedy_ops._C"] = sys.modules["triton"] = None
        import greedy_ops

        for name in ("native", "triton"):
            try:
                with greedy_ops.use_backend(name):
                    print("no error")
            except RuntimeError as error:
                print(error)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert greedy_ops.omp(torch.eye(2), [1.0, 2.0], 1).tolist() == [0, 2]
            assert greedy_ops.softsort([1.0, 2.0], 1, tau=0).tolist() == [[0, 1]]
        print(*[warning.message for warning in caught], sep="\\n")
    """
    native, triton, warning = run_python(script, GREEDY_OPS_BACKEND=None).splitlines()
    assert "'native' back end is missing" in native and "C++17 compiler" in native
    assert "pip install triton" in triton
    assert "falls back" in warning and "C++17 compiler" in warning


@pytest.mark.parametrize(("lacks", "words"), [("compiler", "gcc or clang"), ("headers", "python3-dev")])
def test_triton_without_the_means_to_launch_falls_back_with_one_warning(monkeypatch, tmp_path, lacks, words):
    monkeypatch.setattr(backends, "_interpreted", lambda: False)
    monkeypatch.setattr(backends, "_load_error", backends._load_error.__wrapped__)
    for name in ("CC", "CPATH", "C_INCLUDE_PATH"):
        monkeypatch.delenv(name, raising=False)
    if lacks == "compiler":
        monkeypatch.setenv("PATH", str(tmp_path))
    else:
        monkeypatch.setenv("CC", sys.executable)
        monkeypatch.setattr("sysconfig.get_path", lambda *_: str(tmp_path))
    resolve = functools.cache(backends.resolve.__wrapped__)
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert [resolve("auto", "cuda"), resolve("auto", "cuda")] == ["torch", "torch"]
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match=words):
        resolve("triton", "cuda")


def test_only_a_primitive_and_the_command_line_read_the_request():
    """Other code calls a primitive or a `backends.step`, and so cannot disagree with them."""
    package, asks = Path(backends.__file__).parents[1], re.compile(r"backends\.(requested|resolve)")
    readers = {
        path.relative_to(package) for path in package.rglob("*.py") if asks.search(path.read_text("utf-8"))
    }
    assert {path.as_posix() for path in readers if path.parts[0] != "cli"} == {"ops/_primitive.py"}


def test_variables_choose_the_back_end_and_the_native_instruction_set():
    script = """
        import greedy_ops
        from greedy_ops.backends import native

        try:
            greedy_ops.softsort([1.0, 2.0], tau=1.0)
        except RuntimeError as error:
            print(error)
        with greedy_ops.use_backend("native"):
            print(greedy_ops.softsort([1.0, 2.0], 1, tau=0).tolist(), native.instruction_set())
    """
    output = run_python(script, GREEDY_OPS_BACKEND="triton", GREEDY_OPS_ISA="baseline", TRITON_INTERPRET=None)
    error, result = output.splitlines()
    assert "takes GPU tensors" in error and "TRITON_INTERPRET=1" in error
    assert result == "[[0.0, 1.0]] baseline"


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request):
    from greedy_ops.backends import native

    if request.param not in native.instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    with native.force_instruction_set(request.param):
        assert native.instruction_set() == request.param
        yield


@on_native
@pytest.mark.parametrize("name", EVERY_VARIANT)
def test_each_instruction_set(backend, instruction_set, name):
    for dtype, batch, tau in (
        (torch.float32, 37, 0.2),
        (torch.float64, 3, 0.01),
        (torch.complex64, 10, 0.01),
        (torch.complex128, 37, 0.2),
    ):
        call = sample(name, dtype, batch=(batch,), m=19, N=83, k=4, n_iter=3, tau=tau)
        assert_backward_stable(call, least_judged=0.8)


@on_native
@pytest.mark.parametrize("name", [name for name in EVERY_FUNCTION if name in (*SOFT, "omp", "iht")])
def test_ties_and_bad_rows_in_each_instruction_set(backend, instruction_set, name):
    """Comparisons and maxima treat NaN and ties differently from one instruction set to the next."""
    call = sample(name, torch.float32, batch=(71,), A=torch.eye(70), N=70, k=5, n_iter=1, tau=0.0)
    call = call.replace(**{key: None for key in ("weights", "x0") if key in call.arguments})
    signals = randn(71, 70, dtype=torch.float32).round()
    call = call.replace(**{call.signal: signals})
    expected = call.exact()()
    assert_close(call(), expected)
    signals[range(70), range(70)] = torch.nan
    output = call()
    assert output[:70].isnan().all()
    assert_close(output[70], expected[70])


def test_a_back_end_may_lack_a_primitive(kernel_calls, monkeypatch):
    """The definition then runs, with its gradient."""
    load = backends.implementation
    monkeypatch.setattr(backends, "implementation", lambda *key: None if "softsort" in key else load(*key))
    monkeypatch.setattr(SOFTSORT, "_plans", {})
    lacking = sample("softsort")
    assert_matches_reference(lacking)
    assert_matches_reference(lacking.through(torch.compile(lacking.function, backend="aot_eager")))
    assert not kernel_calls
    assert_matches_reference(sample("soft_topk_mask"))
    assert [direction for *_, direction in kernel_calls] == ["forward", "backward"]
    with use_backend("native"):
        assert_matches_reference(lacking)
