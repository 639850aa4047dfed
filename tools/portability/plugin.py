"""A pytest plugin that puts another build of the C++ core behind the native back end."""

import ctypes
import importlib
import importlib.util
import subprocess
import sys
from typing import Any

import pytest
from torch import Tensor

_SYSROOT = "/usr/aarch64-linux-gnu"


class Emulated:
    """Stands for `greedy_ops._C`, and sends each call to server.cpp under qemu. That has the protocol."""

    def __init__(self, server: str) -> None:
        self.__file__ = server
        self.process = subprocess.Popen(
            ["qemu-aarch64", "-L", _SYSROOT, server], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert self.process.stdin and self.process.stdout
        self._requests, self._replies = self.process.stdin, self.process.stdout
        self._openmp, self._instruction_sets = self._replies.readline().decode().split(maxsplit=1)

    def instruction_sets(self) -> str:
        return self._instruction_sets

    def uses_openmp(self) -> bool:
        return self._openmp == "1"

    def run(
        self,
        instruction_set: str,
        kernel: str,
        dtype: str,
        threads: int,
        interruptible: bool,
        arguments: dict[str, Any],
    ) -> None:
        """As `_C.run`. The server has one instruction set, and is never interrupted."""
        self._requests.write(f"{kernel} {dtype} {threads} {len(arguments)}\n".encode())
        buffers = []
        for name, value in arguments.items():
            if isinstance(value, Tensor) and value.data_ptr():
                buffers.append((ctypes.c_char * value.nbytes).from_address(value.data_ptr()))
                self._requests.write(f"{name} buffer {value.nbytes}\n".encode() + buffers[-1].raw)
            elif isinstance(value, float):
                self._requests.write(f"{name} number {value.hex()}\n".encode())
            else:
                self._requests.write(
                    f"{name} integer {int(value) if isinstance(value, int) else 0}\n".encode()
                )
        self._requests.flush()
        if (outcome := self._replies.readline()) != b"ok\n":
            raise RuntimeError(outcome.decode() or "the emulated core died")
        for buffer in buffers:
            buffer.raw = self._replies.read(len(buffer))


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--build", help="the name of the build")
    parser.addoption("--core", help="its extension module, or for aarch64 its server")


def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    options = early_config.known_args_namespace
    assert "greedy_ops" not in sys.modules  # Importing it loads the installed core.
    core: Any
    if options.build == "aarch64":
        core = Emulated(options.core)
        early_config.add_cleanup(core.process.communicate)
    else:
        spec = importlib.util.spec_from_file_location("greedy_ops._C", options.core)
        assert spec and spec.loader
        core = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(core)
    sys.modules["greedy_ops._C"] = core
    vars(importlib.import_module("greedy_ops"))["_C"] = core
