"""The `suite` stage's plugin for pytest: it keeps the journal, and survives a spoiled CUDA context."""

import os
import re
from collections.abc import Generator
from pathlib import Path
from typing import Any

import pytest
import torch

from .journal import Journal

_FIRST = ("test_on_gpu.py", "triton_kernels/")
_NEED_NO_GPU = ("test_tools.py", "test_gpu_check.py")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--journal", type=Path)
    parser.addoption("--only", default="")


def _journal(config: pytest.Config) -> Journal:
    return Journal(config.option.journal, rehearsal=config.option.device == "cpu")


class _Recorder:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" or not report.passed:
            record = {"outcome": report.outcome} | (
                {"error": report.longreprtext[-3000:]} if report.failed else {}
            )
            self._journal.add(report.nodeid.partition("@")[0], record)


def pytest_configure(config: pytest.Config) -> None:
    if not hasattr(config, "workerinput"):
        config.pluginmanager.register(_Recorder(_journal(config)))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keeps the tests of the Triton back end that are not settled, with the most telling first."""
    settled = set(config.option.journal.with_suffix(".settled").read_text(encoding="utf-8").splitlines())
    wanted = [
        item for item in items if "triton" in item.nodeid and re.search(config.option.only, item.nodeid)
    ]
    items[:] = [item for item in wanted if item.nodeid not in settled and item.path.name not in _NEED_NO_GPU]
    items.sort(key=lambda item: [part not in item.nodeid for part in _FIRST])
    for item in items:
        if (
            "offsets_past" in item.name
        ):  # these fill much of the device's memory, so one worker takes them all
            item.add_marker(pytest.mark.xdist_group("large"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, Any, Any]:
    try:
        return (yield)
    finally:
        if torch.cuda.is_initialized():
            try:
                torch.cuda.synchronize()
                torch.cuda.empty_cache()
            except RuntimeError:
                os._exit(1)  # pytest-xdist fails this test, and starts a new worker
