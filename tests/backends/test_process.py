"""The process stays healthy: imports, forks, signals, leaks and memory that runs out."""

import gc
import sys
import weakref
from pathlib import Path

import pytest
import torch
from support.calls import every_function, on_cpu_backends, run_python, sample

from greedy_ops import _C
from greedy_ops.backends import native

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and caps the address space")


@pytest.mark.no_sanitizer
def test_the_import_is_light(tmp_path):
    """CPU time, unlike the clock, does not grow when the machine is busy. An install has bytecode."""
    script = f"""
        import compileall, gc, importlib.util, sys, time
        import torch
        sys.pycache_prefix = {str(tmp_path)!r}
        compileall.compile_dir(importlib.util.find_spec("greedy_ops").submodule_search_locations[0], quiet=1)
        gc.collect()  # else the collection that torch's import has made due may fall into ours
        before, start = set(sys.modules), time.thread_time()
        import greedy_ops
        print(time.thread_time() - start)
        print(*(set(sys.modules) - before))
    """
    seconds, modules = run_python(script).splitlines()
    packages = {name.partition(".")[0] for name in modules.split()}
    assert packages - sys.stdlib_module_names <= {"greedy_ops", "psutil"}
    assert "greedy_ops.kernels" not in modules
    assert float(seconds) < 0.1


@pytest.mark.parametrize("first", ["sklearn.cluster", "greedy_ops.backends.native"])
def test_native_threads_live_with_scikit_learn_and_forked_workers(first):
    """Each library brings an OpenMP runtime, and a thread pool does not survive a fork."""
    script = f"""
        import {first}
        import numpy, sklearn.cluster, torch, greedy_ops

        torch.set_num_threads(2)
        A, y = torch.randn(40, 90, dtype=torch.float64), torch.randn(600, 40, dtype=torch.float64)

        def solve(signals):
            with greedy_ops.use_backend("native"):
                return greedy_ops.omp(A, signals, 5) + greedy_ops.soft_iht(A, signals, 5, tau=0.1, n_iter=2)

        expected = solve(y)
        sklearn.cluster.KMeans(3, n_init=1).fit(numpy.asarray(y))
        torch.testing.assert_close(solve(y), expected)
        loader = torch.utils.data.DataLoader(
            y, 300, num_workers=2, multiprocessing_context="fork", timeout=60,
            collate_fn=lambda rows: solve(torch.stack(rows)),
        )
        torch.testing.assert_close(torch.cat(list(loader)), expected)
        print(torch.get_num_threads())
    """
    assert run_python(script, OMP_NUM_THREADS="2").strip() == "2"


@linux_only
def test_the_native_core_borrows_torchs_threads_and_links_to_no_openmp():
    assert native.uses_openmp()
    assert b"libgomp.so" not in Path(_C.__file__).read_bytes()


@pytest.mark.no_sanitizer
def test_ctrl_c_ends_a_long_solve():
    """Each solve would take minutes. The wait is the main thread's CPU time, which load does not stretch."""
    script = """
        import signal, threading, time
        import torch
        from greedy_ops import iht, masked_lstsq, omp, soft_iht, soft_omp, use_backend

        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(2)
        A, y = torch.randn(1024, 2048) / 32, torch.randn(1000, 1024)
        solves = {
            "omp": lambda: omp(A, y, 1024),
            "iht": lambda: iht(A, y, 300, n_iter=10**6),
            "soft_omp": lambda: soft_omp(A, y[:200], 1000, tau=0.1),
            "soft_iht": lambda: soft_iht(A, y[:100], 300, tau=0.1, n_iter=10**6),
            "one signal": lambda: soft_iht(A, y[0], 300, tau=0.1, n_iter=10**7),
            "masked_lstsq": lambda: masked_lstsq(A, y, torch.arange(2048) < 1000),
        }
        main = threading.main_thread().ident
        clock, sent = time.pthread_getcpuclockid(main), []

        def interrupt():
            sent.append(time.clock_gettime(clock))
            signal.pthread_kill(main, signal.SIGINT)

        for name, solve in solves.items():
            threading.Timer(0.4, interrupt).start()
            try:
                with use_backend("native"):
                    solve()
            except KeyboardInterrupt:
                print(name, time.clock_gettime(clock) - sent[-1], sep=":")
        assert omp(torch.eye(2), [1.0, 2.0], 1).tolist() == [0, 2]
    """
    waits = dict(line.split(":") for line in run_python(script).splitlines())
    assert len(waits) == 6 and all(float(wait) < 1 for wait in waits.values()), waits


@on_cpu_backends
@every_function
def test_a_dropped_result_frees_its_graph_without_the_collector(backend, name):
    call = sample(name).tracked()
    gc.disable()
    try:
        signal = call[call.signal] * 1
        output = call(**{call.signal: signal})
        storages = [weakref.ref(tensor.untyped_storage()) for tensor in (signal, output)]
        del signal, output
        assert [storage() for storage in storages] == [None, None]
    finally:
        gc.enable()


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * 4096


@linux_only
@pytest.mark.no_sanitizer
@pytest.mark.parametrize("backend", ["native"], indirect=True)
@every_function
def test_repeated_calls_leak_nothing(backend, name, kernel_calls):
    """One row of scratch memory lost in each call would be 10 MB."""
    call = sample(name, batch=(1,), m=4, N=4096, k=2)
    tracked = call.tracked()

    def growth():
        before = resident_bytes()
        for _ in range(160):
            kernel_calls.clear()
            call(), tracked()
        return resident_bytes() - before

    assert growth() < 1e6 or growth() < 1e6


CAP = """
        import re, resource, torch, greedy_ops

        def cap(spare):
            used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
            resource.setrlimit(resource.RLIMIT_AS, (used + spare, resource.getrlimit(resource.RLIMIT_AS)[1]))

        def attempt(function, *arguments, **keywords):
            try:
                function(*arguments, **keywords)
                print("no error")
            except MemoryError as error:
                print("MemoryError", error)

        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
"""


@linux_only
@pytest.mark.no_sanitizer
def test_a_result_that_cannot_fit_is_refused_with_its_size_and_a_way_out():
    script = """
        import triton
        scores, A, y = torch.zeros(10**6), torch.ones(1, 10**6), torch.ones(10**6, 1)
        cap(2**30)
        for name in ("torch", "native", "triton"):
            with greedy_ops.use_backend(name):
                attempt(greedy_ops.softsort, scores, tau=1.0)
                attempt(greedy_ops.omp, A, y, 1)
        attempt(greedy_ops.softsort, scores[:50_000].requires_grad_(), tau=1.0)
        attempt(greedy_ops.omp, torch.ones(100, 10**4), torch.ones(1000, 100), 100, return_path=True)
    """
    *lines, over_the_cap, path = run_python(CAP + script, TRITON_INTERPRET="1").splitlines()
    assert len(lines) == 6 and all("MemoryError" in line and "4,000.0 GB" in line for line in lines)
    assert all("softsort_apply" in line for line in lines[::2])
    assert all("full_output=True" in line for line in lines[1::2])
    assert "10.0 GB" in over_the_cap and "4.0 GB" in path


@linux_only
@pytest.mark.no_sanitizer
def test_an_allocation_that_fails_in_the_cpp_core_is_an_exception():
    """The results are tiny, but the kernel's scratch memory is several times the size of a row."""
    script = """
        torch.set_num_threads(2)
        scores = torch.zeros(2, 10**7)
        values = scores[..., None]
        with greedy_ops.use_backend("native"):
            small = greedy_ops.softsort_apply(scores[:, :10**5], values[:, :10**5] + 1, 9, tau=1.0)
            cap(2**24)
            attempt(greedy_ops.softsort_apply, scores, values, 9, tau=1.0)
            attempt(greedy_ops.softsort_apply, scores[0], values[0], 9, tau=1.0)
            cap(2**30)
            again = greedy_ops.softsort_apply(scores[:, :10**5], values[:, :10**5] + 1, 9, tau=1.0)
        assert torch.equal(small, again)
    """
    assert [line.split()[0] for line in run_python(CAP + script).splitlines()] == ["MemoryError"] * 2


@on_cpu_backends
def test_omp_builds_no_gram_matrix_of_a_wide_dictionary(backend):
    """It would take 275 GB."""
    call = sample("omp", torch.float32, batch=(3,), m=16, N=2**18, k=2)
    result = call(full_output=True)
    assert torch.equal(result.support[:, 0], (call["y"] @ call["A"] * call["weights"]).abs().argmax(-1))


def test_a_child_forked_before_the_first_call_does_not_hang():
    script = """
        import os, signal, torch, greedy_ops
        torch.set_num_threads(2)
        scores = torch.ones(1 << 20).exp()[:16000].view(16, 1000)
        if os.fork() == 0:
            signal.alarm(60)
            with greedy_ops.use_backend("native"):
                os._exit(int(greedy_ops.soft_topk_mask(scores, 100, tau=0.0)[0].sum()))
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert run_python(script, OMP_NUM_THREADS="2").strip() == "100"


@linux_only
@pytest.mark.parametrize(("imported", "threads"), [("greedy_ops", "2"), ("torch", "1")])
def test_no_call_hangs_in_a_child_of_a_parent_that_has_used_threads(imported, threads):
    """torch's own ops share the parent's dead pool. The child keeps its threads if we saw the fork coming."""
    script = f"""
        import os, signal, torch, {imported}
        torch.set_num_threads(2)
        A, y = torch.nn.functional.normalize(torch.randn(128, 512), dim=0), torch.randn(300, 128)
        expected = (y @ A).abs().argmax(-1)

        def work():
            import greedy_ops
            for name in ("native", "torch"):
                with greedy_ops.use_backend(name):
                    assert torch.equal(greedy_ops.omp(A, y, 2, full_output=True).support[:, 0], expected)
            greedy_ops.htp(A, y, 2, n_iter=1), greedy_ops.theory.coherence(A)

        for generation in range(2):
            if os.fork():
                status = os.waitstatus_to_exitcode(os.wait()[1])
                assert torch.equal((y @ A).abs().argmax(-1), expected)
                os._exit(status)
            signal.alarm(60)
            work()
        print(torch.get_num_threads())
    """
    assert run_python(script, OMP_NUM_THREADS="2").strip() == threads


def test_python_exits_cleanly_while_a_daemon_thread_is_in_the_native_core():
    script = """
        import threading, torch, greedy_ops
        A, y, started = torch.randn(40, 90), torch.randn(40), threading.Event()

        run = greedy_ops._C.run

        def run_for_ever(*arguments):  # torch's calls that release the GIL can abort at exit
            while True:
                run(*arguments)
                started.set()

        greedy_ops._C.run = run_for_ever
        threading.Thread(target=lambda: greedy_ops.iht(A, y, 5, n_iter=2000), daemon=True).start()
        print(started.wait(60))
    """
    assert run_python(script).strip() == "True"
