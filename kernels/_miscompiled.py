"""Recognises a fault of Triton 3.5 to 3.7, which moves booleans wrongly between some layouts of several rows.

The interpreter is right, and nothing fails: a load just gets the wrong mask. The byte selectors of the faulty
shuffles show in LLVM's code, for NVIDIA and AMD alike. `_field.below` avoids the usual cause.
"""

import functools
import re
from typing import Any

import triton

TRITON_VERSION = tuple(map(int, triton.__version__.split(".")[:2]))

_FAULTY_VERSIONS = ((3, 5), (3, 6), (3, 7))  # later ones use the same selectors in sound shuffles
_FAULTY_SELECTORS = (
    {(0x3120, 0x7564)},
    {(0x3254, 0x5410), (0x6420, 0x7531)},
    {(0x3614, 0x6240), (0x5140, 0x7362)},
)


@functools.cache
def scrambles_masks(binary: Any) -> bool:
    if TRITON_VERSION not in _FAULTY_VERSIONS:
        return False
    if "llir" not in binary.asm:  # TRITON_STORE_BINARY_ONLY dropped the code, so the fault is not ruled out
        return True
    pairs = re.findall(r"select i1 \S+, i32 (\d+), i32 (\d+)", binary.asm["llir"])
    selectors = {tuple(sorted(map(int, pair))) for pair in pairs}
    return any(faulty <= selectors for faulty in _FAULTY_SELECTORS)
