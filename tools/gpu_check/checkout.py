"""Makes the package importable from a checkout that was never installed."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


@contextlib.contextmanager
def importable_package() -> Iterator[None]:
    """Builds the C++ core if there is none, and meanwhile links kernels/ to where an install would map it."""
    package = ROOT / "greedy_ops"
    if not any(package.glob("_C.*so")):
        print("Building the C++ core", flush=True)
        subprocess.run(
            [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"], cwd=ROOT, check=True
        )
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    link = package / "kernels"
    with contextlib.ExitStack() as cleanup:
        if not link.exists():
            link.symlink_to(Path("..", "kernels"), target_is_directory=True)
            cleanup.callback(link.unlink)
        yield
