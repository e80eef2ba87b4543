"""All series' records of one social party: locking one, and the operator's view of them all."""

import fcntl
import itertools
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError, PeerError
from sparsefed.files import remove_partial_writes
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series import upgrade
from sparsefed.party.social.series.record import RECORD, SeriesRecord, is_sealed

POLL_SECONDS = 0.01
OPERATOR_WAIT_SECONDS = 3600.0  # a large term may be opening
SUSPENDED = (
    "A series is suspended when its record has been copied, moved or given another owner. If these "
    "are the latest and only records, run `sparsefed ledger CONFIG --moved`. If they came from a "
    "backup, users could ask twice: end the series with `sparsefed ledger CONFIG --restored`."
)
State = Literal["active", "suspended", "ended"]


@dataclass(frozen=True)
class SeriesEntry:
    """One series, as ``sparsefed ledger`` lists it."""

    id: str
    peer: str
    epsilon: float
    state: State
    requests: int | None


class SeriesRecords:
    """A folder for each series. A local run has no ledger, and its records may be copied."""

    def __init__(self, config: Config, ledger: Ledger | None, home: Path | None = None) -> None:
        home = ledger.series_folder if ledger else home
        assert home is not None
        self._ledger, self._home = ledger, home
        self.rule = IdRule.of(config.data)
        self.listed = bool(config.data.members) or ledger is None

    @contextmanager
    def holding(self, series: str, wait: float) -> Iterator[Path]:
        """Lock a series' folder, waiting up to ``wait`` seconds, and upgrade an old record."""
        folder = self._home / series
        try:
            lock = _lock(folder, wait)
        except OSError as error:
            raise DataError(
                f"The series' records cannot be kept in {self._home} ({error.strerror}). Check the "
                "path and its permissions."
            ) from None
        try:
            remove_partial_writes(folder)
            upgrade.upgrade(folder, self.listed, self.rule)
            yield folder
        finally:
            with suppress(OSError):
                folder.rmdir()  # if nothing began, so that refused requests leave nothing behind
            os.close(lock)

    def state(self, series: str, record: SeriesRecord) -> State:
        if record["ended"]:
            return "ended"
        return self._state(series, record["peer"], record["requests"], record.is_sealed)

    def entries(self) -> list[SeriesEntry]:
        """Every series that was charged or has a record. It changes nothing."""
        charges = self._ledger.read() if self._ledger else {}
        found = {
            charge.series: SeriesEntry(charge.series, peer, charge.epsilon, "ended", None)
            for peer, its in charges.items()
            for charge in its
            if charge.series
        }
        for series in self._ids():
            with suppress(DataError):  # a damaged record counts as a lost one
                found |= {entry.id: entry for entry in self._read(self._home / series)}
        return list(found.values())

    def suspended(self) -> list[str]:
        return [entry.id for entry in self.entries() if entry.state == "suspended"]

    def settle_suspended(self, moved: bool) -> list[str]:
        """Resume the suspended series if their records were ``moved``, and else end them."""
        for series, record in self._records(suspended := self.suspended()):
            if moved and self._ledger and record["requests"]:
                self._ledger.charge(record["peer"], record["epsilon"], series)  # if it lacks it
            with record.committing():
                if not moved:
                    end(record)
        return suspended

    def erase(self, ids: Sequence[str], leaving: bool = True) -> list[str]:
        """Erase these users from every record, and return those whom any record knew.

        Unless they are ``leaving`` the social party, they stay its members.
        """
        known: set[str] = set()
        for _, record in self._records(self._ids()):
            kind, region = record["ids"]
            digests = IdRule(kind, region, self.rule.hashed).digests(ids)
            known.update(itertools.compress(ids, record.erase(digests, leaving)))
        return [id_ for id_ in ids if id_ in known]

    def _ids(self) -> list[str]:
        return sorted(path.name for path in self._home.glob("*") if path.is_dir())

    def _records(self, ids: list[str]) -> Iterator[tuple[str, SeriesRecord]]:
        for series in ids:
            with self.holding(series, OPERATOR_WAIT_SECONDS) as folder:
                if (folder / RECORD).exists():
                    with SeriesRecord.opened(folder / RECORD) as record:
                        yield series, record

    def _read(self, folder: Path) -> Iterator[SeriesEntry]:
        series = folder.name
        if old := upgrade.old_record(folder):
            sealed = is_sealed(folder, (old.seal, old.sealed_at))
            state = self._state(series, old.peer, old.batches, sealed)
            yield SeriesEntry(series, old.peer, old.epsilon, state, old.batches)
        elif (folder / RECORD).exists():
            # Inside a transaction, no session's commit comes between the record and its seal.
            with SeriesRecord.opened(folder / RECORD) as record, record.transaction():
                state = self.state(series, record)
                yield SeriesEntry(
                    series, record["peer"], record["epsilon"], state, record["requests"]
                )

    def _state(self, series: str, peer: str, requests: int, sealed: bool) -> State:
        if self._ledger is None:
            return "active"
        is_whole = sealed and (not requests or self._ledger.has_charged(peer, series))
        return "active" if is_whole else "suspended"


def end(record: SeriesRecord) -> None:
    """Let the series take no more requests, for good."""
    record.set(ended=True)
    record.open_term(None, {})


def _lock(folder: Path, wait: float) -> int:
    """The kernel frees this lock however the process ends."""
    deadline = time.monotonic() + wait
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    while True:
        with suppress(FileExistsError):
            folder.mkdir(0o700)
        lock = None
        with suppress(BlockingIOError, FileNotFoundError):
            lock = os.open(folder, os.O_RDONLY)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(lock), folder.stat()):  # its holder may have removed it
                return lock
        if lock is not None:
            os.close(lock)
        if time.monotonic() > deadline:
            raise PeerError(
                "another session is at work on this series; try again when it has ended"
            )
        time.sleep(POLL_SECONDS)
