"""The file in which everything meant for MLflow is written down first.

One JSON object a line, only ever appended to. It outlives a crash and a tracking server that is
down, and can be sent to any store later.
"""

import json
import secrets
import shutil
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

from sparsefed.runs.folder import JOURNAL
from sparsefed.runs.formats import FORMAT, damaged, parse_json

COPIES = "tracking-files"

Event = dict[str, Any]


class Journal:
    """The events of one job, for its own run and those below it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.path = self.folder / JOURNAL
        self.events: list[Event] = self._read() if self.path.exists() else []

    def append(self, run: str, kind: str, **content: Any) -> None:
        event = {"format": FORMAT, "run": run, "kind": kind, "time": int(time.time() * 1000)}
        event |= content
        with self.path.open("a", encoding="ascii") as file:
            file.write(json.dumps(event) + "\n")
        self.events.append(event)

    def worked_until(self, run: str, events: int) -> int:
        """When the run would have ended, had the pauses between its attempts been left out."""
        times = [(e["time"], e["kind"]) for e in self.events[:events] if e["run"] == run]
        pauses = sum(now - last for (last, _), (now, kind) in pairwise(times) if kind == "start")
        return times[-1][0] - pauses

    def keep(self, path: Path) -> str:
        """Return the name of ``path`` within the journal's folder. One outside is copied in."""
        path = path.resolve()
        if not path.is_relative_to(self.folder):
            copy = self.folder / COPIES / secrets.token_hex(4) / path.name
            copy.parent.mkdir(parents=True)
            path = Path(shutil.copytree(path, copy) if path.is_dir() else shutil.copy(path, copy))
        return path.relative_to(self.folder).as_posix()

    def kept(self, name: str) -> Path:
        """Return the file that ``keep`` named. A journal cannot point outside its folder."""
        path = (self.folder / name).resolve()
        if not path.is_relative_to(self.folder):
            raise damaged(self.path)
        return path

    def _read(self) -> list[Event]:
        text = self.path.read_bytes()
        whole = text[: text.rfind(b"\n") + 1]
        events = [parse_json(line, self.path, "run", "kind", "time") for line in whole.splitlines()]
        if whole != text:  # a crash cut the last line short
            with self.path.open("r+b") as file:
                file.truncate(len(whole))
        return events
