"""All series' records of one social party: holding one for a turn, and the operator's commands.

Those commands never wait for a turn, which a peer can draw out. They only wait for a commit.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError, PeerError
from sparsefed.files import FolderInUseError, locked, remove_partial_writes
from sparsefed.party.social.index.folder import MANIFEST, MemberIndex
from sparsefed.party.social.index.layout import IndexUnreadableError
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series import upgrade
from sparsefed.party.social.series.record import RECORD, SeriesRecord
from sparsefed.party.social.series.stored_member import MemberInSeries, StoredMember, members_in

POLL_SECONDS = 0.01
READ_BYTES = 1 << 20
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
        self._config, self._ledger, self._home = config, ledger, home
        self._index, self._rule = MemberIndex(home), IdRule.of(config.data)
        self._listed = bool(config.data.members) or ledger is None

    @contextmanager
    def holding(self, series: str, wait: float) -> Iterator[Path]:
        """Lock a series' folder, waiting up to ``wait`` seconds, and take over a record.json."""
        folder = self._home / series
        try:
            with self._lock(folder, wait):
                if not (folder / RECORD).exists():
                    remove_partial_writes(folder)
                upgrade.upgrade(folder, self._listed, self._rule)
                yield folder
        finally:
            with suppress(OSError):
                folder.rmdir()  # if nothing began, so that refused requests leave nothing behind

    def read_through(self, series: str) -> None:
        """Bring a series' record into the disk cache. Call it while this process has none open."""
        with suppress(OSError), open(self._home / series / RECORD, "rb", buffering=0) as file:
            buffer = bytearray(READ_BYTES)
            while file.readinto(buffer):
                pass

    def state(self, series: str, record: SeriesRecord) -> State:
        if record.ended:
            return "ended"
        if self._ledger is None:
            return "active"
        is_charged = not record.requests or self._ledger.has_charged(record.peer, series)
        return "active" if is_charged and record.is_sealed else "suspended"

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
            # A damaged record counts as a lost one.
            with suppress(DataError), self._reading(series) as record:
                state = self.state(series, record)
                found[series] = SeriesEntry(
                    series, record.peer, record.epsilon, state, record.requests
                )
        return list(found.values())

    def suspended(self) -> list[str]:
        return [entry.id for entry in self.entries() if entry.state == "suspended"]

    def settle_suspended(self, moved: bool) -> list[str]:
        """Resume the suspended series if their records were ``moved``, and else end them."""
        for series in (suspended := self.suspended()):
            with self._changing(series) as record:
                if not moved:
                    record.end()
                    continue
                if self._ledger and record.requests:  # the ledger may be the older of the two
                    self._ledger.charge(record.peer, record.epsilon, series)
                with record.committing():  # which seals it again
                    pass
        return suspended

    def settings(self) -> Config:
        """The config, under the older rule for phone numbers if a live series has pinned that.

        One index serves all series, so all of them follow. A value in the config stays as it is.
        """
        if not self._rule.mends_phones or self._config.gives("data.mend_phones"):
            return self._config
        for series in self._ids():
            with suppress(DataError), self._reading(series) as record:
                pinned = record.id_rule(self._rule)
                if pinned.kind == "phone" and not pinned.mends_phones and not record.ended:
                    return load_config(self._config, {"data.mend_phones": False})
        return self._config

    def about(self, ids: Sequence[str]) -> list[StoredMember]:
        """All that the index and the records hold on each of these people. It changes nothing."""
        in_series: list[list[MemberInSeries]] = [[] for _ in ids]
        for series in self._ids():
            with self._reading(series) as record:
                found = members_in(series, record, record.id_rule(self._rule).digests(ids))
            for entries, entry in zip(in_series, found, strict=True):
                entries += [entry] if entry else []
        return [
            StoredMember(friends is not None, friends or 0, entries)
            for friends, entries in zip(self._friends_in_index(ids), in_series, strict=True)
        ]

    def erase(self, ids: Sequence[str], leaving: bool = True) -> list[str]:
        """Erase these users from the index and every record. Return those who were in any.

        Unless they are ``leaving`` the social party, the index is deleted whole. Its next build
        then has them again, and meanwhile no file has their digests.
        """
        # The index goes first. A request that commits after that no longer admits these users.
        known: set[str] = set()
        if leaving:
            from sparsefed.party.social.index.erasure import erase_from_index  # imports DuckDB

            digests = self._rule_of_index().digests(ids)
            held = erase_from_index(self._index, digests, self._config.compute)
            known.update(id_ for id_, its in zip(ids, digests, strict=True) if its in held)
        else:
            self._index.delete()
        for series in self._ids():
            with self._changing(series) as record:
                digests = record.id_rule(self._rule).digests(ids)
                known.update(itertools.compress(ids, record.erase(digests)))
        return [id_ for id_ in ids if id_ in known]

    def _rule_of_index(self) -> IdRule:
        with suppress(IndexUnreadableError), self._index.open(links=False) as generation:
            return generation.id_rule
        return self._rule

    def _friends_in_index(self, ids: Sequence[str]) -> list[int | None]:
        """Each person's number of friends, or None for one who is not in the index."""
        if not (self._index.folder / MANIFEST).exists():
            return [None] * len(ids)
        with self._index.newest() as generation:
            members = generation.find(generation.id_rule.digests(ids))
        return [member.friends if member else None for member in members]

    def _ids(self) -> list[str]:
        """The series that have a record, of any format."""
        records = [*self._home.glob(f"*/{RECORD}"), *self._home.glob(f"*/{upgrade.OLD_RECORD}")]
        return sorted({path.parent.name for path in records})

    def _reading(self, series: str) -> "closing[SeriesRecord]":
        """Open a record of any format, without changing it."""
        folder = self._home / series
        older = upgrade.in_memory(folder, self._listed, self._rule)
        return closing(older or SeriesRecord(folder / RECORD))

    @contextmanager
    def _changing(self, series: str) -> Iterator[SeriesRecord]:
        """Open a record in today's format, while a turn may be under way."""
        folder = self._home / series
        if upgrade.old_record(folder):  # then no turn is, since each would have taken it over
            with self.holding(series, SeriesRecord.WAIT_SECONDS):
                pass
        with SeriesRecord.opened(folder / RECORD) as record:
            record.bring_up_to_date(self._rule)
            yield record

    def _lock(self, folder: Path, wait: float) -> ExitStack:
        give_up, lock = time.monotonic() + wait, ExitStack()
        while True:
            try:
                self._home.mkdir(0o700, parents=True, exist_ok=True)
                # The folder's last holder may remove it at any moment.
                with suppress(FolderInUseError, FileNotFoundError, FileExistsError):
                    folder.mkdir(0o700, exist_ok=True)
                    lock.enter_context(locked(folder, required=True))
                    return lock
            except OSError as error:
                raise DataError(
                    f"The series' records cannot be kept in {self._home} ({error.strerror}). They "
                    "need a folder that can be written and locked."
                ) from None
            if time.monotonic() > give_up:
                raise PeerError(
                    "another session is at work on this series; try again when it has ended"
                )
            time.sleep(POLL_SECONDS)
