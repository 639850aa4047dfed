"""What all tests share: the back-end matrix, seeds, threads and the authors' data.

Select a back end with `-k native`, or leave one out with `-k "not triton"`. A missing one fails.
"""

import contextlib
import os
import sys
import types
from pathlib import Path

import pytest
import torch

from greedy_ops import backends, use_backend

MARKERS = (
    "no_kernel: the `backend` fixture need not see a kernel run, as for a refused or empty call",
    "no_sanitizer: cannot run under a sanitizer, as it caps the address space or measures memory",
)
_PASSED = pytest.StashKey[bool]()


def pytest_addoption(parser):
    parser.addoption("--device", choices=("cpu", "cuda"), default="cpu", help="where Triton's kernels run")
    beside_the_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.addoption("--authors-data", type=Path, default=beside_the_checkout, help="see docs/paper.md")


def pytest_configure(config):
    for marker in MARKERS:
        config.addinivalue_line("markers", marker)
    if config.getoption("device") == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"
    elif not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda needs a GPU and a CUDA build of torch")
    torch.set_num_threads(1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call":
        item.stash[_PASSED] = report.passed
    return report


@pytest.fixture(autouse=True)
def _seeded_and_single_threaded():
    """A test that wants threads calls `torch.set_num_threads`, which is undone here."""
    torch.manual_seed(0)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def kernel_calls(monkeypatch):
    """The list of (back end, primitive, "forward" or "backward") for each compiled kernel that runs."""
    calls = []
    load = backends.implementation

    def watched(name, primitive):
        module = load(name, primitive)

        def watch(direction):
            def kernel(*arguments, **keywords):
                calls.append((name, primitive, direction))
                return getattr(module, direction)(*arguments, **keywords)

            return kernel

        kernels = {direction: watch(direction) for direction in ("forward", "backward")}
        others = {name: getattr(module, name) for name in ("tape", "supports") if hasattr(module, name)}
        return module and types.SimpleNamespace(**kernels, **others)

    monkeypatch.setattr(backends, "implementation", watched)
    return calls


@pytest.fixture
def step_calls(monkeypatch):
    """The set of (back end, step) for each step that a back end has run in place of its definition."""
    calls = set()
    load = backends._step_of

    def watched(name, step):
        def kernel(*arguments, **keywords):
            found = load(name, step)(*arguments, **keywords)
            calls.update([(name, step)] if found is not NotImplemented else [])
            return found

        return load(name, step) and kernel

    monkeypatch.setattr(backends, "_step_of", watched)
    return calls


@pytest.fixture
def always_lists(monkeypatch):
    """Makes `omp` follow `atoms_per_pass` even on a dictionary so small that exact OMP is faster."""
    monkeypatch.setattr(sys.modules["greedy_ops.solvers.omp"], "_lists_pay", lambda *_: True)


@contextlib.contextmanager
def _poisoned_allocations():
    """In deterministic mode torch fills fresh memory with NaN, or with the largest integer."""
    torch._C._set_deterministic_algorithms(True, warn_only=True)  # the public switch imports the compiler
    try:
        yield
    finally:
        torch._C._set_deterministic_algorithms(False)


@pytest.fixture(params=backends.NAMES)
def backend(request, kernel_calls, step_calls):
    """Runs the test on each back end, whose name it yields, and checks that it and no other ran.

    Fresh buffers hold NaN, so an element that a kernel skips shows. Under `--device cuda`, the GPU is the
    default device of the Triton runs. To narrow the matrix:
    `@pytest.mark.parametrize("backend", ["torch", "native"], indirect=True)`.
    """
    name = request.param
    on_gpu = name == "triton" and request.config.getoption("device") == "cuda"
    device = torch.device("cuda") if on_gpu else contextlib.nullcontext()
    with use_backend(name), _poisoned_allocations(), device:
        if name == "triton" and not on_gpu:
            from triton_checks import interpreter

            interpreter.accelerate()
        yield name
    # A hard solver's loop on an operator selects by a step, and may call no primitive.
    ran = {call[0] for call in kernel_calls} | {owner for owner, step in step_calls if step == "keep_largest"}
    assert ran <= {name}, f"asked for {name}, but {ran} ran"
    passed = request.node.stash.get(_PASSED, False)  # a test that was skipped or failed owes no kernel
    if name != "torch" and passed and not request.node.get_closest_marker("no_kernel"):
        assert ran, f"no kernel of the {name} back end ran"


@pytest.fixture(scope="session")
def authors_data(pytestconfig):
    """The folder of the paper's data, which has no licence and so is not part of the repository."""
    folder = pytestconfig.getoption("authors_data")
    if not folder.is_dir():
        pytest.skip("needs the authors' data: pass --authors-data=FOLDER")
    return folder
