"""The `greedy-ops` command.

Each public file of this folder is one command. It has `add_arguments(parser)` and `run(args) -> int`, and
its docstring is the command's help. It imports optional packages only inside `run`.
"""

import argparse
import contextlib
import io
import sys
from collections.abc import Sequence

import torch

import greedy_ops
from greedy_ops.cli import demo, info, recover, reproduce

__all__ = ["main"]

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="greedy-ops", description=greedy_ops.__doc__)
    parser.add_argument("--version", action="version", version=f"greedy-ops {greedy_ops.__version__}")
    parser.add_argument("--traceback", action="store_true", help="show an error's traceback, not one line")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in {"demo": demo, "info": info, "recover": recover, "reproduce": reproduce}.items():
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit code. An error becomes one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # A code page of Windows cannot spell every path.
    args = _parser().parse_args(argv)
    try:
        # A calling program may have set another default device. `torch.device` as a context slows every
        # torch call, so it is entered only then.
        with contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            return args.run(args)
    except KeyboardInterrupt:
        print("greedy-ops: interrupted", file=sys.stderr)
        return 130
    except _USER_ERRORS as error:
        if args.traceback:
            raise
        print(f"greedy-ops: error: {_describe(error)}", file=sys.stderr)
        return 1


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename2 or error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
