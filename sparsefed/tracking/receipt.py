"""A run's note of how much of its journal MLflow has, and of every store that it was sent to."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from sparsefed.errors import DataError
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.runs.folder import JOURNAL, RECEIPT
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
    retired_stores: list[str] = field(default_factory=list)
    """Those that the operator has declared gone, so that no erasure waits for them."""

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
        """Note that ``store`` is in use: here, and in the run's series, which outlives the run."""
        if series_folder.has_series(folder) and (key := run_key(folder)):
            series_folder.note_logged_model(folder, key, self.store)
        retired = [uri for uri in self.load(folder).retired_stores if uri != self.store]
        write_json(folder / RECEIPT, asdict(replace(self, retired_stores=retired)))

    @classmethod
    def retire(cls, folder: Path, uri: str) -> None:
        """Note that a store is gone. Sending the run to it again undoes that."""
        receipt = cls.load(folder)
        receipt.retired_stores.append(uri)
        write_json(folder / RECEIPT, asdict(receipt))


def run_key(folder: Path) -> str | None:
    """The random key that tags this folder's run in every store. None if it has logged nothing."""
    return next((event["run"] for event in journal_events(folder)), None)


def journal_events(folder: Path) -> Iterator[dict[str, Any]]:
    """Read a journal that someone may be writing. ``Journal`` would cut off a half-written line."""
    path = folder / JOURNAL
    with suppress(FileNotFoundError), path.open("rb") as lines:
        for line in lines:
            if line.endswith(b"\n"):
                yield parse_json(line, path, "run", "kind", "time")
