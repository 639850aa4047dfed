"""Products at full precision, whatever torch is told: no TF32 or bfloat16 for float32.

The switches belong to the process: the first of the calls under way turns them off, the last restores them.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

import torch

BY_LIBRARY = hasattr(torch.backends, "fp32_precision")
"""Since torch 2.9, each library has a switch beside the old one. Their getters raise if they disagree."""
_LIBRARIES = [getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn") if BY_LIBRARY]


class _Setting(NamedTuple):
    overall: str
    by_library: list[str]


def _switch_off() -> _Setting:
    by_library = [library.fp32_precision for library in _LIBRARIES]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the new switches were used
        for library in _LIBRARIES:
            library.fp32_precision = "ieee"
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return _Setting(overall, by_library)


def _restore(setting: _Setting) -> None:
    torch.set_float32_matmul_precision(setting.overall)
    for library, wanted in zip(_LIBRARIES, setting.by_library, strict=True):
        for value in ("none", wanted):  # one that followed torch.backends.fp32_precision must do so again
            if library.fp32_precision != wanted:
                library.fp32_precision = value


_lock = threading.Lock()
_saved = _Setting("highest", [])
holders: list[int] = []
"""The thread of each call that holds the switches off."""


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    global _saved
    thread = threading.get_ident()
    try:
        with _lock:
            holders.append(thread)
            if len(holders) == 1:
                _saved = _switch_off()
        yield
    finally:
        with _lock:
            if len(holders) == 1:
                _restore(_saved)
            holders.remove(thread)


def _forget_other_threads() -> None:
    """They do not exist in a forked child, and so will never let go."""
    own = [thread for thread in holders if thread == threading.get_ident()]
    if holders and not own:
        _restore(_saved)
    holders[:] = own
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )
