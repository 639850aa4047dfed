"""python -m tools.gpu_check [STAGE ...] [--minutes 8] [--out out/gpu] [--rehearse]"""

import argparse
import os
import sys
import time
from pathlib import Path

from .checkout import importable_package

STAGES = ("first", "suite", "sanitize", "bench", "routes")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m tools.gpu_check", description="Test and time greedy-ops on a GPU."
    )
    add = parser.add_argument
    add("stages", nargs="*", metavar="STAGE", help=f"any of {', '.join(STAGES)}; by default all")
    add("--minutes", type=float, default=8, help="the time for all the stages together (default 8)")
    add(
        "--out",
        type=Path,
        default=Path("out/gpu"),
        help="where results go; what has passed there is not run again",
    )
    add("--rehearse", action="store_true", help="run small cases on the CPU, in Triton's interpreter")
    add(
        "--only",
        default="",
        metavar="PATTERN",
        help="run the cases whose names match this regular expression",
    )
    return parser


def main() -> int:
    parser, start = _parser(), time.monotonic()
    options = parser.parse_args()
    if unknown := set(options.stages) - set(STAGES):
        parser.error(f"no stage is called {unknown.pop()!r}; choose from {', '.join(STAGES)}")
    os.environ["TRITON_INTERPRET"] = str(int(options.rehearse))
    # Every core has a process of its own, and nothing may wait for a network.
    os.environ.update(OMP_NUM_THREADS="1", TORCHINDUCTOR_COMPILE_THREADS="1", HF_HUB_OFFLINE="1")
    import torch

    if not (options.rehearse or torch.cuda.device_count()):
        built_for_gpus = torch.version.cuda or torch.version.hip
        reason = "finds no device or driver" if built_for_gpus else "is a build for CPUs only"
        print(f"No GPU: torch {torch.__version__} {reason}. Nothing was checked.", file=sys.stderr)
        return 1
    with importable_package():
        from . import stages

        device = torch.device("cpu" if options.rehearse else "cuda")
        settings = stages.Settings(device, options.out.resolve(), options.only)
        return stages.run(options.stages or STAGES, settings, deadline=start + 60 * options.minutes)


if __name__ == "__main__":
    sys.exit(main())
