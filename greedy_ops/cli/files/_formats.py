"""Which reader a file needs. Its content decides, since a name may lie and a pipe has none."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from greedy_ops.cli.files import _market, _numpy, _octave
from greedy_ops.cli.files._matlab import is_version_4, read_mat, read_mat_hdf5
from greedy_ops.cli.files._sparse import is_sparse_npz, read_sparse_npz
from greedy_ops.cli.files._stored import Contents, Unreadable
from greedy_ops.cli.files._torch import read_pt, read_safetensors
from greedy_ops.cli.files.text._lines import encoding_of

Reader: TypeAlias = Callable[[Path], Contents]

_FORMATS = "the formats read are .npy, .npz, .mat, .pt, .safetensors, .mtx and text tables"
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"
_WORKBOOK = "is a spreadsheet's workbook (save the sheet as CSV)"
_FOREIGN = {
    b"version https://git-lfs": "is a Git LFS pointer (run git lfs pull)",
    _HDF5: "is HDF5 but no MATLAB 7.3 file",
    b"\x80": "is a pickle, which is never loaded",
    b"Octave-1-": "is in Octave's binary format (use save -v7)",
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"RDX": "is in R's own format (use write.csv)",
    b"X\n\0\0\0": "is in R's own format (use write.csv)",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd (unpack it first)",
    b"<!DOCTYPE": "is a web page, as a failed download leaves",
}


def reader_of(path: Path, suffix: str) -> Reader | None:
    """The reader of this file, or None if it is a text table."""
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise Unreadable("is empty")
    if reader := _binary_reader(path, head, suffix):
        return reader
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise Unreadable(f"{what}; {_FORMATS}")
    text = head.decode(encoding_of(path), "replace").replace("\0", "")  # NUL bytes may pad a title.
    is_binary = not any(head[:4]) or len(_CONTROL.findall(text)) > max(len(text) // 50, len(text) > 20)
    if is_binary or (suffix == ".mat" and head.startswith(b"MATLAB ")):
        found = f"an unsupported format (binary, {suffix or 'no suffix'})"
        raise Unreadable(f"is damaged, or has {found}; {_FORMATS}")
    if text.lower().startswith(("%%matrixmarket", "%matrixmarket")):
        return _market.read_market
    if suffix == ".mtx":
        raise Unreadable(f"lacks the first line, {_market.BANNER} ...; if it is a plain table, name it .txt")
    return _octave.read_octave if _octave.START.match(text) else None


def _binary_reader(path: Path, head: bytes, suffix: str) -> Reader | None:
    if head.startswith(b"\x93NUM"):
        return _numpy.read_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_reader(path)
    if head[4:9] == b"\0\0\0\0{":  # The length of its index in eight bytes, and then the index as JSON.
        return read_safetensors
    if head.startswith(b"\x80") and _OLD_TORCH in head[:32]:
        return read_pt
    if head[512:] == _HDF5 and (head.startswith(b"MATLAB") or suffix == ".mat"):
        return read_mat_hdf5
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or is_version_4(head):
        return read_mat
    return None


def _archive_reader(path: Path) -> Reader:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("constants.pkl") for name in names):
        raise Unreadable("is a TorchScript program; save its tensors alone, with torch.save")
    if any(name.endswith("data.pkl") for name in names):
        return read_pt
    if is_sparse_npz(names):
        return read_sparse_npz
    if not names or any(name.endswith(".npy") for name in names):
        return _numpy.read_npz
    if {"xl/workbook.xml", "content.xml"} & set(names):
        raise Unreadable(f"{_WORKBOOK}; {_FORMATS}")
    raise Unreadable(f"is a zip archive of {len(names)} files (unpack the one that you need)")
