"""The signals that failed: their codes, their list, and what the user can do about them."""

import argparse
import enum
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from greedy_ops._base.atomic import write_atomically
from greedy_ops.cli.files._stored import shown
from greedy_ops.solvers.result import Status

HEADER = b"signal,cause\n"


class Failure(enum.IntEnum):
    """Why a signal failed. A signal that did not fail has the code 0."""

    INVALID = 1
    DIVERGED = 2
    ABOVE_TOL = 3
    OVERFLOWED = 4


def codes_of(
    status: np.ndarray, is_sound: np.ndarray, is_finite: np.ndarray, has_tol: bool, has_step: bool
) -> np.ndarray:
    """For each signal, `is_sound` says whether its measurements are finite, and `is_finite` its solution."""
    conditions = {
        Failure.INVALID: ~is_sound,
        # Only a fixed step drives a solver to infinity. Without one, the solution is beyond its type.
        Failure.DIVERGED: (status == Status.DIVERGED) & (is_finite | has_step),
        Failure.OVERFLOWED: (status == Status.INVALID) | ~is_finite,
        Failure.ABOVE_TOL: (status != Status.CONVERGED) & has_tol,
    }
    return np.select(list(conditions.values()), list(conditions)).astype(np.uint8)


def write_list(codes: np.ndarray, path: Path) -> None:
    """Lists the failed signals in `path`. If none failed, removes the list of an earlier run."""
    if not codes.any():
        path.unlink(missing_ok=True)
        return
    with write_atomically(path) as file:
        file.write(HEADER)
        for index in np.flatnonzero(codes):
            file.write(f"{index},{Failure(codes[index]).name.lower()}\n".encode())


def warnings_of(codes: np.ndarray, path: Path, args: argparse.Namespace) -> Iterator[str]:
    for failure in Failure:
        if len(indices := np.flatnonzero(codes == failure)):
            meaning, remedy = _explained(failure, args)
            yield (
                f"{len(indices)} of {len(codes)} signals {meaning}: {shown(indices, 5)} "
                f"(counted from 0; all are in {path}){remedy and '; '}{remedy}"
            )


def _explained(failure: Failure, args: argparse.Namespace) -> tuple[str, str]:
    """What the failure means, and a remedy, which may be empty."""
    solver = None if args.net else args.solver or "omp"
    if failure is Failure.INVALID:
        where = ", or share a group with one that does" if solver == "somp" else ""
        meaning = f"hold NaN, infinity or an empty cell{where}, and have no solution"
        offer = solver == "omp" and not args.ignore_missing
        return meaning, "--ignore-missing solves without NaN and empty cells" * offer
    if failure is Failure.OVERFLOWED:
        return "overflowed", "save A and Y in a wider type, or in other units"
    if failure is Failure.ABOVE_TOL:
        capped = args.k is not None and solver in ("omp", "somp")
        return "did not reach --tol", "without -k they may take more atoms" * capped
    if args.step is not None:
        return "diverged", "--step is too long, so lower it or leave it out"
    return "diverged, and fit worse than zero does", "try --solver omp" * (solver not in (None, "omp"))
