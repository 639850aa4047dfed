"""Every variant of a kernel that the tests launch: a pytest plugin lists them, and a command compiles them.

python -m pytest -k triton -p triton_checks.variants --variants FOLDER
python -m tools.triton_checks.variants FOLDER [--every 1] [--jobs 2]

The interpreter runs kernels that a compiler refuses, and each release of Triton refuses others. The list
holds no object of Triton's, so one run of the tests serves every release.
"""

import argparse
import collections
import concurrent.futures
import importlib
import json
import multiprocessing
import os
import sys
from pathlib import Path
from typing import Any

import torch


def _outline(value: Any) -> Any:
    """Returns all that a binary depends on. Of an integer, that is whether it is 1 or a multiple of 16."""
    if isinstance(value, torch.Tensor):
        return {"tensor": str(value.dtype).removeprefix("torch."), "aligned": value.data_ptr() % 16 == 0}
    if hasattr(value, "_fields"):
        return {"record": {name: _outline(part) for name, part in value._asdict().items()}}
    if isinstance(value, tuple):
        return [_outline(part) for part in value]
    if type(value) is int:
        return 1 if value == 1 else 2 if value % 16 else 16
    return value if value is None else {"constant": getattr(value, "value", value)}


def _argument(outline: Any) -> Any:
    import triton.language as tl  # only once the tests have chosen the interpreter

    match outline:
        case {"tensor": dtype, "aligned": aligned}:
            return torch.empty(2, dtype=getattr(torch, dtype))[int(not aligned) :]
        case {"record": fields}:
            record: Any = collections.namedtuple
            return record("Record", fields)(*map(_argument, fields.values()))
        case {"constant": value}:
            return tl.constexpr(value)
        case list():
            return tuple(map(_argument, outline))
    return outline


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--variants", type=Path, help="list the kernels' variants in this folder")


def pytest_sessionstart(session: Any) -> None:
    from greedy_ops.kernels import _launch

    folder, run, seen = session.config.option.variants, _launch.run, set()
    folder.mkdir(parents=True, exist_ok=True)

    def listed(function: Any, grid: Any, device: torch.device, arguments: dict[str, Any]) -> Any:
        if device.type == "cpu" and function.fn.__module__.startswith("greedy_ops"):
            # What is no parameter is an option of the compiler.
            plain = function.fn.__annotations__.keys() | (arguments.keys() - set(function.arg_names))
            outlines = {
                name: value if name in plain else _outline(value) for name, value in arguments.items()
            }
            outlines |= dict.fromkeys(_launch.COUNTERS & outlines.keys(), 2)
            line = json.dumps([function.fn.__module__, function.fn.__name__, outlines])
            if line not in seen:
                seen.add(line)
                with (folder / f"{os.getpid()}.jsonl").open("a", encoding="utf-8") as file:
                    file.write(line + "\n")
        return run(function, grid, device, arguments)

    _launch.run = listed


def _as_launched_here(name: str, outlines: dict[str, Any]) -> dict[str, Any]:
    """The variant as this release of Triton would get it. One launcher's tile depends on the release."""
    from greedy_ops.kernels.ops._gram import _DOT_TAKES_DOUBLES

    if name == "renew_gram" and not _DOT_TAKES_DOUBLES and outlines["A"][0]["tensor"] == "float64":
        return outlines | {"TERMS": 1}
    return outlines


def _fault(line: str) -> str | None:
    import triton

    from .compilation import AbsentGpu, root_cause

    module, name, outlines = json.loads(line)
    triton.runtime.driver.set_active(AbsentGpu("sm_90"))
    arguments = {key: _argument(outline) for key, outline in _as_launched_here(name, outlines).items()}
    try:
        getattr(importlib.import_module(module), name).warmup(grid=(1,), **arguments)
    except Exception as error:
        return f"{root_cause(error)}\n  {line}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(
        description="Compile the variants that the tests have listed, for sm_90."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th variant")
    parser.add_argument("--jobs", type=int, default=1, help="processes to compile in")
    options = parser.parse_args()
    files = options.folder.glob("*.jsonl")
    lines = sorted({line for file in files for line in file.read_text(encoding="utf-8").splitlines()})
    lines = lines[:: options.every]
    with concurrent.futures.ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        faults = list(filter(None, pool.map(_fault, lines)))
    print(*faults, f"{len(lines)} variants, {len(faults)} faults", sep="\n")
    return 1 if faults or not lines else 0


if __name__ == "__main__":
    sys.exit(main())
