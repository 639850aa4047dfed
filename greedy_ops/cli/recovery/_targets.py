"""The files that `recover` replaces or removes, and the check that nothing is lost with them."""

import filecmp
import os
import re
from pathlib import Path

from greedy_ops.cli.files._formats import reader_of
from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.files._streams import STANDARD_INPUT
from greedy_ops.cli.recovery._failures import HEADER
from greedy_ops.cli.recovery._output import folder_of


def check(output: Path, failures: Path, inputs: Inputs) -> None:
    """Raises if a target is an input, or holds what no earlier `recover` would have written."""
    for target in filter(Path.is_file, [output, failures, *folder_of(output).glob("*")]):
        for path, local in inputs.opened.items():
            source = os.stat(0 if path == STANDARD_INPUT else path)
            # A pipe does not say which file feeds it, but its content does.
            is_piped = local != path and filecmp.cmp(local, target, shallow=False)
            if is_piped or os.path.samestat(source, target.stat()):
                raise ValueError(f"-o {output} would overwrite an input, {target}; choose another name")
    remedy = "choose another -o, or delete that file"
    if failures.is_file() and not HEADER.startswith(failures.read_bytes()[: len(HEADER) - 1]):
        raise ValueError(f"{failures} is no list of failed signals, and would be lost; {remedy}")
    if output.is_file() and output.stat().st_size and (others := _other_contents(output)):
        raise ValueError(f"{output} holds {others}, which would be lost; {remedy}")


def _other_contents(path: Path) -> str:
    """What a file holds besides one array that is unnamed, or named x."""
    try:
        if reader := reader_of(path, ""):
            return ", ".join(sorted(set(reader(path)) - {"", "x"}))
    except Exception:  # Damage makes the formats' libraries raise errors of many types.
        return "something other than an array of solutions"
    with path.open("rb") as file:  # A table that `recover` wrote has no letters but those of numbers.
        return "words" if re.search(rb"(?i)[b-dghk-mo-z]", file.read(1 << 16)) else ""
