"""`tools.gpu_check`, in rehearsal."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[3]
pytestmark = pytest.mark.no_sanitizer


def python(*arguments, **variables):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=600)


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_without_a_gpu_it_says_so_and_fails(tmp_path):
    done = python(
        "-m", "tools.gpu_check", "--out", tmp_path, CUDA_VISIBLE_DEVICES="", HIP_VISIBLE_DEVICES="-1"
    )
    assert done.returncode == 1 and "No GPU" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_rehearsal_takes_every_stage_and_a_second_call_goes_on(tmp_path):
    rehearse = ("-m", "tools.gpu_check", "--rehearse", "--out", tmp_path)
    begun = python(*rehearse, "first", "--only", "photograph")
    assert begun.returncode == 0, begun.stdout + begun.stderr
    done = python(*rehearse)
    assert done.returncode == 0 and done.stdout.count("no measurement") == 5, done.stdout + done.stderr
    stages = {path.stem: records(path) for path in tmp_path.glob("*.jsonl")}
    assert stages.keys() == {"first", "suite", "sanitize", "bench", "routes"}
    assert all(record["rehearsal"] for stage in stages.values() for record in stage)
    (photograph,) = [record for record in stages["first"] if record["name"] == "photograph"]
    assert photograph["restored_db"] > photograph["noisy_db"] + 5 and photograph["kernels"]
    assert any("peer_seconds" in record for record in stages["bench"])
    assert any(record["outcome"] == "passed" and "triton" in record["name"] for record in stages["suite"])
    assert {record["route"] for record in stages["routes"]} == {"gram", "one launch", "screening", "products"}


def test_a_case_that_kills_its_process_or_hangs_harms_no_other(tmp_path):
    source = """
        import os, time, torch

        def case(kind, device):
            if kind == "dies":
                os._exit(1)
            if kind == "hangs":
                time.sleep(1000)
            assert kind != "raises"
            return lambda: {"measured": kind}

        if __name__ == "__main__":
            from tools.gpu_check import pool

            outcomes = {}
            runner = pool.Pool(torch.device("cpu"), outcomes.__setitem__, time.monotonic() + 500)
            runner.run([pool.Job(kind, case, (kind,)) for kind in ("a", "b", "dies", "raises", "c")])
            runner = pool.Pool(torch.device("cpu"), outcomes.__setitem__, time.monotonic() + 1)
            runner.run([pool.Job("hangs", case, ("hangs",))])
            print(sorted((name, each.get("measured", each["outcome"])) for name, each in outcomes.items()))
        """
    (tmp_path / "cases.py").write_text(textwrap.dedent(source))
    done = python(tmp_path / "cases.py", PYTHONPATH=str(ROOT), TRITON_INTERPRET="1")
    expected = [("a", "a"), ("b", "b"), ("c", "c"), ("dies", "failed"), ("raises", "failed")]
    assert done.stdout.strip() == str(expected), done.stderr


def test_the_cases_of_the_first_stage_launch_every_kernel():
    source = """
        from tools.gpu_check.values import CASES
        from tools.triton_checks.compilation import kernel_names, launches

        print(kernel_names() - {kernel.__name__ for case in CASES for kernel, _ in launches(case)})
        """
    done = python("-c", textwrap.dedent(source))
    assert done.stdout.strip() == "set()", done.stdout + done.stderr
