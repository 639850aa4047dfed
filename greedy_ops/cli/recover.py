"""Recover sparse signals x from files that hold A and the measurements y = A x.

The files are .npy, .npz, .mat, .pt, .safetensors, .mtx or text tables. The output appears only when it is
complete; after a kill, the same command resumes. Under torchrun the processes share the signals.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch

from greedy_ops._base.processes import Processes
from greedy_ops._base.progress import progress_bar
from greedy_ops.cli.files._read import Inputs
from greedy_ops.cli.files._streams import is_stream
from greedy_ops.cli.files._write import SUFFIXES, writer_of
from greedy_ops.cli.files.text import _settings
from greedy_ops.cli.recovery import _failures, _method, _options, _targets
from greedy_ops.cli.recovery._arrays import read_matrix
from greedy_ops.cli.recovery._batches import Batches
from greedy_ops.cli.recovery._job import Job, own_device
from greedy_ops.cli.recovery._output import Output, is_unfinished, locked
from greedy_ops.cli.recovery._signals import open_signals

_SOME_FAILED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("A", type=Path, help="the matrix (m, N); with --net, - stands for the net's own")
    parser.add_argument(
        "Y", type=Path, help="the measurements: (m,), rows (..., m) or columns (m, ...); - is standard input"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the solutions, laid out as Y is"
    )
    _options.add_arguments(parser)
    files = parser.add_argument_group("files")
    for role in (roles := ["A", "Y", *_options.FILES]):
        files.add_argument(f"--{role.lower()}-key", metavar="NAME", help=f"which array of its file is {role}")
    files.add_argument("--layout", choices=("rows", "columns"), help="signals lie on Y's last axis, or first")
    files.add_argument("--sparse", action="store_true", help="write a sparse matrix to .npz, .mat or .pt")
    _settings.add_arguments(parser, roles)
    running = parser.add_argument_group("running")
    running.add_argument("--device", default="cpu", help="cpu (default), cuda, or cuda:INDEX")
    running.add_argument("--chunk", type=int, metavar="COUNT", help="signals solved at a time")
    running.add_argument("--restart", action="store_true", help="discard an unfinished run")
    running.add_argument("--strict", action="store_true", help="exit with 3 if a signal fails in any way")
    running.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace) -> int:
    # The processes talk through gloo even on GPUs, since results pass through host memory anyway.
    workers = Processes(torch.device("cpu"), distributed=True)
    _check(args, workers)
    device = own_device(args.device)
    with Inputs(args) as inputs:
        if args.net is None:
            matrix = read_matrix(inputs)
            signals = open_signals(inputs, matrix.shape, args.layout)
            method = _method.solver_method(matrix, args, inputs, signals.count, device)
        else:
            method = _method.net_method(args, inputs, device)
            signals = open_signals(inputs, method.shape, args.layout)
        job = Job(method, Batches(signals, inputs, args), workers, args.chunk)
        if method.earlier and not args.restart:  # A run of an earlier release finishes by its own rule.
            earlier = Job(method.earlier, job.batches, workers, args.chunk)
            job = earlier if workers.on_first(lambda: is_unfinished(args.output, earlier)) else job
        _options.check_used(args, inputs.tables, has_batch=bool(signals.batch))
        code = _lead(job, inputs, args) if workers.rank == 0 else job.assist()
    workers.on_first(lambda: None)  # No process reports success before the output is in place.
    return code


def _check(args: argparse.Namespace, workers: Processes) -> None:
    _options.check(args)
    if args.chunk is not None and args.chunk < 1:
        raise ValueError(f"--chunk must be at least 1, got {args.chunk}")
    if (args.output.exists() and not args.output.is_file()) or args.output.suffix.lower() not in SUFFIXES:
        raise ValueError(f"-o must name a file that ends in {', '.join(SUFFIXES)}, got {args.output}")
    for name, path in vars(args).items() if workers.count > 1 else ():
        if isinstance(path, Path) and is_stream(path) and (name, str(path)) != ("A", "-"):
            raise ValueError(f"{path} is a pipe, which several processes cannot share; save it to a file")


def _lead(job: Job, inputs: Inputs, args: argparse.Namespace) -> int:
    """The work of the first process: it collects all the chunks, writes the output and reports."""
    signals, n_atoms = job.batches.signals, job.method.shape[1]
    settings = _settings.Settings.of(args, _settings.OUTPUT)
    write = writer_of(args.output, signals.shape_with(n_atoms), job.dtype, settings, sparse=args.sparse)
    failures = args.output.with_name(args.output.name + ".failed.csv")
    _targets.check(args.output, failures, inputs)
    for role, part in {} if args.quiet else inputs.tables.items():
        print(f"read {inputs.path(role)} as {part}", file=sys.stderr)
    with locked(args.output):
        output = Output(args.output, job, restart=args.restart)
        _solve(job, output, args.quiet)
        _failures.write_list(output.codes, failures)
        output.finish(write)
    for message in (*inputs.warnings, *_failures.warnings_of(output.codes, failures, args)):
        print(f"greedy-ops: warning: {message}", file=sys.stderr)
    n_failed = np.count_nonzero(output.codes)
    if not args.quiet:
        layout = "columns" if signals.in_columns else "rows"
        shared = f" in {job.workers.count} processes" if job.workers.count > 1 else ""
        solved = f"{signals.count} signals as {layout}" if signals.batch else "1 signal"
        print(f"wrote {args.output}: {solved}, by {job.method.name}{shared}; {n_failed} failed")
    has_garbage = np.isin(output.codes, [_failures.Failure.DIVERGED, _failures.Failure.OVERFLOWED]).any()
    return _SOME_FAILED if has_garbage or (n_failed and args.strict) else 0


def _solve(job: Job, output: Output, quiet: bool) -> None:
    count = len(output.codes)
    if output.done and not quiet:
        print(f"resuming after {output.done} of {count} signals", file=sys.stderr)
    with progress_bar(total=count, initial=output.done, unit=" signals", shown=not quiet) as progress:
        for chunk in job.collect(output.done):
            output.append(chunk)
            progress.update(len(chunk.codes))
