"""A run's note of how much of its journal MLflow has, and of every store that it was sent to."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Self

from sparsefed.errors import DataError
from sparsefed.runs.folder import RECEIPT
from sparsefed.runs.formats import parse_json, write_json


@dataclass
class Receipt:
    store: str = ""
    """The URI of the latest store, without credentials. The next three fields are about it."""
    runs: dict[str, str] = field(default_factory=dict)
    """MLflow's id for each of the journal's runs."""
    events: int = 0
    """How many events have been sent, or queued as uploads."""
    uploads: list[int] = field(default_factory=list)
    """The places in the journal of the uploads that have not arrived."""
    earlier_stores: list[str] = field(default_factory=list)

    @property
    def stores(self) -> list[str]:
        return [store for store in dict.fromkeys([self.store, *self.earlier_stores]) if store]

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read the folder's receipt. One that is missing or damaged says that nothing was sent."""
        path, stored = folder / RECEIPT, {}
        with suppress(FileNotFoundError, DataError):
            stored = parse_json(path.read_bytes(), path, "events", "runs")
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})

    def save(self, folder: Path) -> None:
        write_json(folder / RECEIPT, asdict(self))
