"""The site that `make docs` builds from these pages. Each page is also meant to be read as it is."""

import importlib.metadata
import re
from pathlib import Path
from typing import Any

project = "greedy-ops"
release = importlib.metadata.version("greedy-ops")
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

_ROOT = Path(__file__).resolve().parents[1]


def _read_front_page(app: Any, name: str, source: list[str]) -> None:
    """The site's front page is the README, and its menu holds the pages that the README's table lists."""
    if name != "index":
        return
    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](CHANGELOG.md)", "](docs/changes.md)")
    readme = re.sub(r"\]\((?!https?:|#|docs/)", "](../", readme).replace("](docs/", "](")
    pages = re.findall(r"^\| \[.*?\]\(([\w/]+)\.md\)", readme, re.MULTILINE)
    source[0] = readme + _menu(pages)


def _read_changelog(app: Any, name: str, source: list[str]) -> None:
    if name == "changes":
        source[0] = (_ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def _list_modules(app: Any, name: str, source: list[str]) -> None:
    if name == "api":
        source[0] += _menu(re.findall(r"\]\((api/\w+)\.md\)", source[0]))


def _menu(pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", *pages, "```", ""])


def setup(app: Any) -> None:
    app.connect("source-read", _read_front_page)
    app.connect("source-read", _read_changelog)
    app.connect("source-read", _list_modules)
