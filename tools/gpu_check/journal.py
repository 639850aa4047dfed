"""A stage's results, one line of JSON a case, written as they come."""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]


class Journal:
    """A record has a "name" and an "outcome": "passed", "failed" or "skipped". A name's last one counts."""

    def __init__(self, path: Path, *, rehearsal: bool) -> None:
        self.path, self._rehearsal = path, rehearsal

    def records(self) -> dict[str, Record]:
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        records = [json.loads(line) for line in lines if line.endswith("}")]
        return {each["name"]: each for each in records if each["rehearsal"] == self._rehearsal}

    def settled(self) -> set[str]:
        """The cases that a later call need not run again."""
        return {name for name, record in self.records().items() if record["outcome"] != "failed"}

    def add(self, name: str, record: Record) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"name": name, "rehearsal": self._rehearsal, **record}) + "\n")
