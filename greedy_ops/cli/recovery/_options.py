"""The solvers that `recover` offers, the flags for their keyword arguments, and which flags apply."""

import argparse
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import greedy_ops
from greedy_ops.cli.files.text._settings import FLAGS, OUTPUT, Settings

_STOP_AT_TOL = ("omp", "somp")  # These add atoms until tol is met. Other solvers always keep k.


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


class _Option(NamedTuple):
    """A flag that stands for a keyword argument of some solvers."""

    kind: Callable[[str], Any]  # parses the flag's value; `bool` for a flag that takes none
    about: str
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    keyword: str | None = None  # the argument's name, if it is not the flag's


_OPTIONS = {
    "tau": _Option(float, "the temperature"),
    "step": _Option(float, "a fixed step, in place of the normalised one"),
    "ridge": _Option(float, "the damping of the soft least squares"),
    "n_iter": _Option(int, "the most iterations"),
    "tol": _Option(_number_or_file, "stop at this |y - A x|; a file has one for each signal", "NUMBER|FILE"),
    "relative_tol": _Option(float, "stop once |y - A x| is at most this times |y|", "SHARE", keyword="tol"),
    "normalize": _Option(bool, "solve as if the columns of A had unit length: the default without --step"),
    "positive": _Option(bool, "keep x >= 0"),
    "rule": _Option(str, "residual takes the atom that lowers it most", choices=("correlation", "residual")),
    "atoms_per_pass": _Option(int, "atoms to take for each pass over A: faster, but approximate", "COUNT"),
    "observed": _Option(Path, "1 for each measurement to use and 0 for the others, as Y or m in all", "FILE"),
    "ignore_missing": _Option(bool, "take NaN and empty cells in Y as not observed", keyword="observed"),
    "weights": _Option(Path, "a file with N selection weights", "FILE"),
    "x0": _Option(Path, "a file with the start of every signal, of length N", "FILE"),
}
FILES = [name for name, option in _OPTIONS.items() if "FILE" in (option.metavar or "")]
SOLVERS = {
    name: function
    for name, function in inspect.getmembers(greedy_ops, inspect.isfunction)
    if {"A", "y", "k", "full_output"} <= set(inspect.signature(function).parameters)
}


def _options_of(solver: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(solver).parameters
    return [name for name, option in _OPTIONS.items() if (option.keyword or name) in parameters]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("-k", type=int, help="the sparsity; a net knows its own, and omp can go by --tol")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument("--solver", choices=SOLVERS, metavar="NAME", help="%(choices)s (default: omp)")
    choice.add_argument("--net", type=Path, metavar="FILE", help="a net from training.fit or training.save")
    taken = {name: _options_of(solver) for name, solver in SOLVERS.items()}
    for name, option in _OPTIONS.items():
        about = f"{option.about} ({', '.join(solver for solver in taken if name in taken[solver])})"
        if option.kind is bool:
            action = argparse.BooleanOptionalAction if name == "normalize" else "store_true"
            group.add_argument(flag(name), action=action, default=None, help=about)
            continue
        group.add_argument(
            flag(name), type=option.kind, metavar=option.metavar, choices=option.choices, help=about
        )
    about = "consecutive signals that share a support (somp; default: those of one matrix of Y)"
    group.add_argument("--group", type=int, metavar="COUNT", help=about)


def given(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}


def has_tol(args: argparse.Namespace) -> bool:
    return args.tol is not None or args.relative_tol is not None


def check(args: argparse.Namespace) -> None:
    """Refuses flags that the method lacks, before any file is read. A solver refuses those that clash."""
    if args.group is not None and args.solver != "somp":
        raise ValueError("--group is for --solver somp")
    if args.net is not None:
        for option in given(args):
            raise ValueError(f"{flag(option)} is for solvers; a net keeps its own settings")
        return
    if str(args.A) == "-":
        raise ValueError("A may be - only with --net, which holds its own matrix; a pipe is /dev/stdin")
    name = args.solver or "omp"
    solver = SOLVERS[name]
    taken = _options_of(solver)
    for option in given(args):
        if option not in taken:
            raise ValueError(f"{name} takes no {flag(option)}; it takes {', '.join(map(flag, taken))}")
    if args.k is None and not (has_tol(args) and name in _STOP_AT_TOL):
        other = "--tol" if name in _STOP_AT_TOL else "let --solver omp go by --tol alone"
        raise ValueError(f"{name} needs the sparsity: pass -k K, or {other}")
    for option, parameter in inspect.signature(solver).parameters.items():
        if option in taken and parameter.default is parameter.empty and getattr(args, option) is None:
            raise ValueError(f"{name} needs {flag(option)}, {_OPTIONS[option].about}")


def check_used(args: argparse.Namespace, tables: Collection[str], *, has_batch: bool) -> None:
    """Refuses flags that do not apply to these files. `tables` has the roles that are text tables."""
    for name in FILES:
        if getattr(args, f"{name}_key") is not None and not isinstance(getattr(args, name), Path):
            raise ValueError(f"--{name}-key has no effect without --{name} FILE")
    if args.a_key is not None and str(args.A) == "-":
        raise ValueError("--a-key has no effect, since A is the net's own")
    if args.normalize is not None and args.rule == "residual":
        raise ValueError(f"--{'' if args.normalize else 'no-'}normalize has no effect with --rule residual")
    if args.layout is not None and not has_batch:
        raise ValueError(f"--layout has no effect, since {args.Y} holds one signal")
    for name in FLAGS:
        given = dict(getattr(args, name) or ())
        for role, value in given.items():
            typed = Settings(role).flag(name, value)
            if role == "" and all(table in given for table in tables):
                raise ValueError(f"{typed} has no effect, since no input is a text table that lacks its own")
            if role not in ("", OUTPUT, *tables):
                raise ValueError(f"{typed} has no effect, since no text table is read as {role}")
