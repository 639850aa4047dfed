"""Reproduce the paper's figures, as pictures and as CSV files.

The parts are sort (sort against softsort), tau (Experiment I, with Gaussian and Fourier matrices) and nets
(Experiment II). The part study, which runs only if named, trains over several seeds and with each of our
changes to the paper's recipe left out. Without --data, the problems are generated.
"""

import argparse
from pathlib import Path
from typing import Any

from greedy_ops import training
from greedy_ops._base.arguments import check_count
from greedy_ops._base.optional import require
from greedy_ops._base.progress import progress_bar
from greedy_ops.cli.paper import _curves, _figures, _study, _tasks
from greedy_ops.cli.paper._curves import ITERATIONS, Table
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
    parser.add_argument("--strict", action="store_true", help=argparse.SUPPRESS)  # older scripts pass it


def run(args: argparse.Namespace) -> int:
    parts = {"sort": _sort, "tau": _tau, "nets": _nets, "study": _run_study}
    names = args.parts or ["sort", "tau", "nets"]
    if unknown := [name for name in names if name not in parts]:
        raise ValueError(f"PART must be among {', '.join(parts)}, got {', '.join(unknown)}")
    for flag, users in _PARTS_THAT_USE.items():
        if getattr(args, flag) is not None and set(names).isdisjoint(users):
            raise ValueError(f"--{flag} has no effect without the part {' or '.join(users)}; leave it out")
    if args.seed is not None and args.data is not None and set(names) - {"sort"} == {"study"}:
        raise ValueError("--seed has no effect on the study with --data, whose runs have seeds of their own")
    args.seed = args.seed or 0
    args.trials = check_count("--trials", _TRIALS if args.trials is None else args.trials, least=2)
    require("matplotlib", "demo")
    require("pandas", "demo")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in names:
        parts[name](args)
    print(f"The results are in {args.out}")
    return 0


def _sort(args: argparse.Namespace) -> None:
    curves = _write(args.out / "sort.csv", _curves.sorting_curves())
    _figures.draw_sorting(curves, args.out / "sort.png")


def _tau(args: argparse.Namespace) -> None:
    authors = None if args.data is None else _curves.authors_tau_curves(args.data)
    curves = {}
    for matrix in ("gaussian", "fourier"):
        ours = _curves.tau_curves(matrix, args.trials, args.seed)
        curves[matrix] = _write(args.out / f"tau_{matrix}.csv", ours)
        theirs = authors if matrix == "gaussian" else None
        _figures.draw_tau_curves(ours, theirs, matrix, args.out / f"tau_{matrix}.png")
    if authors is not None:
        curves["authors_gaussian"] = authors
    crossings = [
        {"algorithm": algorithm, "iterations": n}
        | {name: _curves.crossing(table, algorithm, n) for name, table in curves.items()}
        for algorithm, counts in ITERATIONS.items()
        for n in counts
    ]
    print("Experiment I: log10 of the tau at which the distance crosses 1e-6")
    _show(_write(args.out / "tau_crossings.csv", crossings), "%.2f")


def _nets(args: argparse.Namespace) -> None:
    tasks = [Task.of(algorithm, args.data, args.seed) for algorithm in ALGORITHMS]
    outcomes = [_train(task, args) for task in tasks]
    _figures.draw_training(outcomes, args.out / "nets.png")
    summary = [
        {"algorithm": outcome.task.algorithm, "solver": name, **_tasks.summarize(errors)}
        for outcome in outcomes
        for name, errors in outcome.errors.items()
    ]
    print("Experiment II: errors e on the validation signals")
    _show(_write(args.out / "nets_summary.csv", summary), "%.2e")


def _train(task: Task, args: argparse.Namespace) -> _figures.Outcome:
    net, ours = task.net(), task.net(refit=True)
    history = training.fit(
        net, *task.training, recipe="paper", epochs=args.epochs, seed=args.seed, validation=task.validation
    )
    training.fit(ours, *task.training, epochs=args.epochs, seed=args.seed)

    solvers = {"classical": task.net(hard=True), "oracle weights": task.net(weights=task.oracle_weights)}
    if task.authors_weights is not None:
        solvers["authors' weights"] = task.net(weights=task.authors_weights)
    solvers |= {"trained": net, "our defaults and refit": ours}
    errors = {name: task.errors(solver) for name, solver in solvers.items()}
    losses = {"training": history.train_error, "validation": history.validation_error}
    weights = {name: solver.weights.tolist() for name, solver in solvers.items() if name != "classical"}
    tables = {"losses": {"epoch": history.epochs, **losses}, "weights": weights, "errors": errors}
    for name, columns in tables.items():
        _write(args.out / f"{task.algorithm}_net_{name}.csv", columns)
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
        table = _write(args.out / "study_runs.csv", runs)
    print("Validation errors e: the median and the worst over the seeds")
    _show(_write(args.out / "study_summary.csv", _study.over_seeds(table)), "%.1e")


def _write(path: Path, rows_or_columns: Any) -> Table:
    table = require("pandas", "demo").DataFrame(rows_or_columns)
    table.to_csv(path, index=False, na_rep="nan")
    return table


def _show(table: Table, number_format: str) -> None:
    print(table.to_string(index=False, float_format=number_format))
