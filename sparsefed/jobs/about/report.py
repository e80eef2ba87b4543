"""One person's report: each stored thing in a sentence, with its value and its places."""

import json
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Entry:
    """One stored thing. ``value`` is None where the sentence says it all."""

    what: str
    value: Any
    where: list[str]


@dataclass
class Report:
    """What ``sparsefed about`` prints for one user."""

    user: str
    found: bool = False
    """Whether anything is stored beyond the scrambled id that an erasure leaves."""
    _entries: dict[tuple[str, str], Entry] = field(default_factory=dict)

    def add(self, where: str, what: str, value: Any = None) -> None:
        """Note one stored thing. The same thing in several places is listed once."""
        entry = self._entries.setdefault((what, json.dumps(value)), Entry(what, value, []))
        if where not in entry.where:
            entry.where.append(where)

    def add_those_stored(self, where: str, facts: dict[str, bool]) -> None:
        """Note each of these things that is true."""
        for what, is_stored in facts.items():
            if is_stored:
                self.add(where, what)

    def as_dict(self) -> dict[str, Any]:
        stored = [
            {name: part for name, part in vars(entry).items() if part is not None}
            for entry in self._entries.values()
        ]
        return {"user": self.user, "found": self.found, "stored": stored}
