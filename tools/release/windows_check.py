"""`python -m tools.release.windows_check [PYTEST ARGUMENTS]` tests the Windows wheel under wine."""

import os
import sys
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen

from tools.release.common import CACHE, ROOT, conda_python, passed, require, run, wheel_for

PREFIX = CACHE / "wine"
VARIABLES = {
    "WINEPREFIX": str(PREFIX),
    "WINEDEBUG": "-all",
    # torch needs Microsoft's C and C++ runtimes, which come with Python: with wine's own, each error that
    # torch throws spoils the heap. The programs that are switched off would open windows and wait.
    "WINEDLLOVERRIDES": "ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b;mscoree,mshtml,winedbg.exe=",
    "KMP_AFFINITY": "disabled",  # Intel's OpenMP asks for a topology that wine does not give.
    "PYTHONSAFEPATH": "1",  # The tests must import the wheel, not the checkout.
}
TESTS = Path(__file__).with_name("system_tests.txt").read_text().split()
# Triton has no Windows build, and the "torch" back end holds no code that depends on the system.
# Each read of a .mat file starts an interpreter, which is slow under wine, so few such tests run.
# safetensors needs bcryptprimitives.dll, which wine 8 lacks.
SELECTION = ["-k", "not triton and not safetensors and not [torch and not v4.mat and (not v7.mat or float32)"]


def install(wheel: Path) -> Path:
    """Returns python.exe, with the wheel and the tests' packages. uv resolves them as Windows would."""
    python = conda_python("win-64")
    packages = python / "Lib" / "site-packages"
    uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
    uv += ["--python-platform", "windows", "--python-version", "3.11", "--only-binary", ":all:"]
    uv += ["--target", str(packages), "--constraints", str(ROOT / "constraints.txt")]
    run(*uv, "--reinstall-package", "greedy-ops", f"{wheel}[test]")
    return python / "python.exe"


def wine(*command: str | Path) -> None:
    """Runs a Windows program through pipes, as Python under wine cannot start with its output in a file."""
    environment = os.environ | VARIABLES
    with Popen(
        ["wine", *command], cwd=ROOT, env=environment, stdin=PIPE, stdout=PIPE, stderr=STDOUT
    ) as program:
        assert program.stdout
        while output := os.read(program.stdout.fileno(), 1 << 16):
            os.write(sys.stdout.fileno(), output)
    if program.returncode:
        sys.exit(f"FAILED under wine, with exit code {program.returncode}")


def main(arguments: list[str]) -> None:
    require("wine", "On Debian: apt-get install wine wine64")
    python = install(wheel_for("win_amd64"))
    if not PREFIX.exists():
        wine("winecfg", "-v", "win10")
    tests = arguments or [*SELECTION, *TESTS]
    wine(python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests)
    passed("the Windows wheel, under wine")


if __name__ == "__main__":
    main(sys.argv[1:])
