"""Runs the suite and the benchmarks on a GPU, and writes a report to attach to a bug.

python -m tools.triton_checks.gpu_report [--report out/gpu-report.txt]
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[2]
STEPS = {
    "environment": ["-m", "torch.utils.collect_env"],
    "back ends": ["-m", "greedy_ops.cli", "info"],
    "tests": ["-m", "pytest", "tests", "--device", "cuda", "-q", "--tb=short"],
    "benchmarks": ["-m", "pytest", "bench", "--device", "cuda", "-q", "--tb=short", "--benchmark-quiet"],
}


def write_report(path: Path, steps: dict[str, Sequence[str]]) -> list[str]:
    """Runs Python with each step's arguments, even after a failure. Returns the steps that failed."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    failed = []
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", buffering=1) as report:

        def say(text: str) -> None:
            print(text, end="", flush=True)
            report.write(text)

        for title, arguments in steps.items():
            say(f"\n## {title}: python {' '.join(arguments)}\n")
            command = [sys.executable, *arguments]
            with subprocess.Popen(
                command,
                cwd=ROOT,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
            ) as process:
                for line in process.stdout or ():
                    say(line)
            if process.returncode:
                failed.append(title)
        say(f"\n## Failed: {', '.join(failed)}\n" if failed else "\n## Every step passed\n")
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(description="Test and measure greedy-ops on a GPU.")
    parser.add_argument("--report", type=Path, default=Path("out/gpu-report.txt"))
    path = parser.parse_args().report
    if not torch.cuda.is_available():
        built_for_gpus = torch.version.cuda or torch.version.hip
        reason = "finds no device or driver" if built_for_gpus else "is a build for CPUs only"
        print(f"No GPU: torch {torch.__version__} {reason}. Nothing was checked.", file=sys.stderr)
        return 1
    failed = write_report(path, dict(STEPS))
    print(f"The report is in {path}.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
