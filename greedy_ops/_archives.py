"""The checksums of torch's files, which `torch.load` does not look at."""

import zipfile
from pathlib import Path
from typing import IO


def check_sums(file: Path | IO[bytes]) -> None:
    """Raises `BadZipFile` for a wrong one. `torch.save` may be told to leave them all 0, which passes."""
    with zipfile.ZipFile(file) as archive:
        if any(member.CRC for member in archive.infolist()) and archive.testzip():
            raise zipfile.BadZipFile("a checksum is wrong")
