"""The checks of the kernels that need no GPU."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support.calls import run_python

from greedy_ops.kernels._miscompiled import TRITON_VERSION

ROOT = Path(__file__).resolve().parents[3]


def run_tool(name, *arguments, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"} | variables
    command = [sys.executable, "-m", f"tools.triton_checks.{name}", *arguments]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.no_sanitizer
def test_every_kernel_compiles():
    # Before 3.5, Triton takes its linker for AMD from an installed ROCm.
    lacks_linker = TRITON_VERSION < (3, 5)
    done = run_tool("compilation", "--quick", *(["--targets", "sm_80", "sm_90", "sm_100"] * lacks_linker))
    assert done.returncode == 0 and done.stdout.endswith(" 0 faults\n"), done.stdout + done.stderr


@pytest.mark.no_sanitizer
def test_tritons_launcher_hands_the_driver_the_same_for_a_remembered_launch(interpreted):
    done = run_tool("launcher")
    assert done.returncode == 0 and done.stdout.endswith(" 0 faults\n"), done.stdout + done.stderr


@pytest.mark.no_sanitizer
def test_a_new_batch_size_compiles_nothing_new():
    """Triton's hook sees the key of every binary that it lacks, and by returning True skips the work."""
    source = """
        import dataclasses, triton
        from triton_checks import cases, compilation

        def keys(case, batch):
            found = set()
            triton.knobs.runtime.jit_cache_hook = lambda key, fn, **_: found.add((fn.name, key)) or True
            for kernel, arguments in compilation.launches(dataclasses.replace(case, batch=batch)):
                kernel.warmup(grid=(1,), **arguments)
            return found

        # Triton describes each launch to the hook in JSON, and 3.4 cannot do so for a record of constants.
        triton.runtime.jit.serialize_specialization_data = lambda *_: ""
        triton.runtime.driver.set_active(compilation.AbsentGpu("sm_80"))
        names = "softsort soft_topk_mask masked_lstsq projected_lstsq omp soft_omp soft_iht".split()
        for case in [cases.Case(name, 1, 5, 33, 2, "search ridge", layers=1) for name in names]:
            # A single signal's mask or tau counts as shared, which is another stride.
            few = keys(case, 3 if case.name in ("masked_lstsq", "soft_omp", "soft_iht") else 1)
            print(len(few) > 0, few == keys(case, 16))
        """
    printed = run_python(source, TRITON_INTERPRET=None, PYTHONPATH=str(ROOT / "tools"), timeout=600)
    assert printed.split() == ["True"] * 14


def test_the_gpu_check_installs_no_triton_over_torchs_own():
    """ROCm's is another distribution, so pip would not see that one is there."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    recipe = (ROOT / "Makefile").read_text().partition("$(GPU_VENV)/installed:")[2]

    def packages(requirement):
        own = re.fullmatch(r"(?:\.|greedy-ops)\[(.*)\]", requirement)
        if own is None:
            return [requirement]
        return [name for extra in own[1].split(",") for each in extras[extra] for name in packages(each)]

    installed = packages(re.search(r'--editable "(.*)"', recipe)[1])
    assert "pytest" in installed and not [name for name in installed if name.startswith("triton")]
    assert [name for name in packages(".[test]") if name.startswith("triton")]
