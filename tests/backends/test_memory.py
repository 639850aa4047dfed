"""A Gram matrix takes only memory that the process has, and a call works without one."""

import sys
from types import SimpleNamespace

import pytest
from support.calls import run_python

from greedy_ops._base import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux")
MIB = 1 << 20
VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "cgroup/job/step/memory.max": "max\n",
    "cgroup/job/memory.max": f"{900 * MIB}\n",
    "cgroup/job/memory.current": f"{700 * MIB}\n",
    "cgroup/job/memory.stat": f"active_file 5\ninactive_file {200 * MIB}\n",
}
VERSION_1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/not/mounted\n",
    "cgroup/memory/memory.limit_in_bytes": f"{900 * MIB}\n",
    "cgroup/memory/memory.usage_in_bytes": f"{700 * MIB}\n",
    "cgroup/memory/memory.stat": f"inactive_file 5\ntotal_inactive_file {200 * MIB}\n",
}


@pytest.mark.parametrize(("files", "spare"), [({}, 800), (VERSION_2, 400), (VERSION_1_IN_A_CONTAINER, 400)])
def test_the_cap_is_half_of_the_tightest_room(tmp_path, monkeypatch, files, spare):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    machine = SimpleNamespace(total=2000 * MIB, available=800 * MIB)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    assert memory.most_gram_bytes() == spare * MIB // 2
    assert (memory.capacity() == 900 * MIB) == bool(files)


@pytest.mark.no_sanitizer
def test_omp_goes_without_a_gram_matrix_that_does_not_fit():
    """It takes 100 MB. First the cap rules it out, and then a wrong cap leaves that to the allocator."""
    script = """
        import re, resource, torch, greedy_ops
        from greedy_ops import _C
        from greedy_ops._base import memory

        torch.set_num_threads(1)
        torch.manual_seed(0)
        A, y, run = torch.randn(64, 3584).double(), torch.randn(3000, 64).double(), _C.run
        _C.run = lambda *arguments: taken.update(run(*arguments).split())

        def solve(matrix):
            taken.clear()
            support = greedy_ops.omp(matrix, y, 3, full_output=True).support
            print("residual" in taken, getattr(matrix, "_kept", None) is not None)
            return support

        taken = set()
        expected = solve(A)
        used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        hard_limit = resource.getrlimit(resource.RLIMIT_AS)[1]
        for spare in (150, 60):
            resource.setrlimit(resource.RLIMIT_AS, (used + spare * 10**6, hard_limit))
            assert solve(greedy_ops.operators.Dictionary(A)).equal(expected)
            memory.most_gram_bytes = lambda: 1 << 40
    """
    assert run_python(script).splitlines() == ["False False", "True False", "True False"]
