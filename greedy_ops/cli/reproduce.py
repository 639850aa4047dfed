"""Reproduce the paper's figures, as pictures and as CSV files.

The parts are sort (sort against softsort), tau (Experiment I, with Gaussian and Fourier matrices) and nets
(Experiment II). The part study, which runs only if named, trains over several seeds and with each of our
changes to the paper's recipe left out. Without --data, the problems are generated.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

from greedy_ops import training
from greedy_ops._base.arguments import check_count
from greedy_ops._base.optional import require
from greedy_ops._base.progress import progress_bar
from greedy_ops.cli.paper import _curves, _figures, _study, _tasks
from greedy_ops.cli.paper._curves import ITERATIONS, Row
from greedy_ops.cli.paper._tasks import ALGORITHMS, Task

_TRIALS = 50
_PARTS_THAT_USE = {
    "data": ("tau", "nets", "study"),
    "seed": ("tau", "nets", "study"),
    "epochs": ("nets", "study"),
    "trials": ("tau",),
    "variant": ("study",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="default: sort tau nets; there is also study"
    )
    files = "the authors' omp_net.npz, iht_net.npz and tau_curves.csv"
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=files)
    parser.add_argument("--out", type=Path, default="out/paper", metavar="FOLDER", help="default: out/paper")
    parser.add_argument("--trials", type=int, help=f"of Experiment I (default: {_TRIALS})")
    parser.add_argument("--epochs", type=int, help="of every training run (default: its recipe's)")
    parser.add_argument("--seed", type=int, help="of the problems and of nets (default: 0)")
    parser.add_argument("--variant", choices=list(_study.VARIANTS), help="run only this row of the study")
    parser.add_argument("--strict", action="store_true", help="refuse a flag that no named part uses")


def run(args: argparse.Namespace) -> int:
    parts = {"sort": _sort, "tau": _tau, "nets": _nets, "study": _run_study}
    names = args.parts or ["sort", "tau", "nets"]
    if unknown := [name for name in names if name not in parts]:
        raise ValueError(f"PART must be among {', '.join(parts)}, got {', '.join(unknown)}")
    if args.data is not None and not args.data.is_dir():
        raise ValueError(f"--data must be a folder, got {args.data}")
    unused = [
        f"--{flag} has no effect without the part {' or '.join(users)}"
        for flag, users in _PARTS_THAT_USE.items()
        if getattr(args, flag) is not None and set(names).isdisjoint(users)
    ]
    if args.seed is not None and args.data is not None and set(names) - {"sort"} == {"study"}:
        unused.append("--seed has no effect on the study with --data, whose runs have seeds of their own")
    for message in unused:
        if args.strict:
            raise ValueError(f"--strict makes an error of this: {message}")
        print(f"greedy-ops: warning: {message}", file=sys.stderr)
    args.seed = args.seed or 0
    args.trials = check_count("--trials", _TRIALS if args.trials is None else args.trials, least=2)
    require("matplotlib", "demo")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        parts[name](args)
    print(f"The results are in {args.out}")
    return 0


def _sort(args: argparse.Namespace) -> None:
    rows = _curves.sorting_curves()
    _write(args.out / "sort.csv", rows)
    _figures.draw_sorting(rows, args.out / "sort.png")


def _tau(args: argparse.Namespace) -> None:
    authors = None if args.data is None else _curves.authors_tau_curves(args.data)
    curves = {}
    for matrix in ("gaussian", "fourier"):
        rows = curves[matrix] = _curves.tau_curves(matrix, args.trials, args.seed)
        _write(args.out / f"tau_{matrix}.csv", rows)
        theirs = authors if matrix == "gaussian" else None
        _figures.draw_tau_curves(rows, theirs, matrix, args.out / f"tau_{matrix}.png")
    if authors:
        curves["authors_gaussian"] = authors
    crossings = [
        {"algorithm": algorithm, "iterations": n}
        | {name: _curves.crossing(rows, algorithm, n) for name, rows in curves.items()}
        for algorithm, counts in ITERATIONS.items()
        for n in counts
    ]
    _write(args.out / "tau_crossings.csv", crossings)
    _show("Experiment I: log10 of the tau at which the distance crosses 1e-6", crossings, ".2f")


def _nets(args: argparse.Namespace) -> None:
    tasks = [Task.of(algorithm, args.data, args.seed) for algorithm in ALGORITHMS]
    outcomes = [_train(task, args) for task in tasks]
    _figures.draw_training(outcomes, args.out / "nets.png")
    summary = [
        {"algorithm": outcome.task.algorithm, "solver": name, **_tasks.summarize(errors)}
        for outcome in outcomes
        for name, errors in outcome.errors.items()
    ]
    _write(args.out / "nets_summary.csv", summary)
    _show("Experiment II: errors e on the validation signals", summary, ".2e")


def _train(task: Task, args: argparse.Namespace) -> _figures.Outcome:
    net, ours = task.net(), task.net(refit=True)
    start = time.perf_counter()
    history = training.fit(
        net, *task.training, recipe="paper", epochs=args.epochs, seed=args.seed, validation=task.validation
    )
    seconds = time.perf_counter() - start
    print(
        f"{task.algorithm.upper()}-Net: {len(history.loss)} epochs of the paper's recipe in {seconds:.1f} s"
    )
    training.fit(ours, *task.training, epochs=args.epochs, seed=args.seed)

    solvers = {"classical": task.net(hard=True), "oracle weights": task.net(weights=task.oracle_weights)}
    if task.authors_weights is not None:
        solvers["authors' weights"] = task.net(weights=task.authors_weights)
    solvers |= {"trained": net, "our defaults and refit": ours}
    errors = {name: task.errors(solver) for name, solver in solvers.items()}
    tables: dict[str, Row] = {
        "losses": {
            "epoch": history.epochs,
            "training": history.train_error,
            "validation": history.validation_error,
        },
        "weights": {name: solver.weights.detach() for name, solver in solvers.items() if name != "classical"},
        "errors": errors,
    }
    for name, columns in tables.items():
        _write(args.out / f"{task.algorithm}_net_{name}.csv", _curves.rows_of(columns))
    training.save(net, args.out / f"{task.algorithm}_net.pt")
    return _figures.Outcome(task, history, net.weights.detach(), errors)


def _run_study(args: argparse.Namespace) -> None:
    tasks = [Task.of(algorithm, args.data, args.seed) for algorithm in ALGORITHMS]
    plan = [
        (task, name, seed)
        for name, variant in _study.VARIANTS.items()
        if args.variant in (None, name)
        for task in tasks
        for seed in range(variant.seeds)
    ]
    runs = []
    for task, name, seed in progress_bar(iterable=plan, desc="study", unit="run", shown=True):
        runs += _study.train_once(task, name, seed, args.epochs)
        _write(args.out / "study_runs.csv", runs)
    summary = _study.over_seeds(runs)
    _write(args.out / "study_summary.csv", summary)
    _show("Validation errors e: the median and the worst over the seeds", summary, ".1e")


def _write(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _show(title: str, rows: list[Row], number_format: str) -> None:
    cells = [
        [format(value, number_format if isinstance(value, float) else "") for value in row.values()]
        for row in rows
    ]
    lines = [list(rows[0]), *cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(title)
    for line in lines:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
