"""The rating party's line to the social party: opening it, the handshake, and the matching."""

import logging
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.choice import open_pool
from sparsefed.config.schema import Config
from sparsefed.crypto.curve.blinding import POINT_BYTES
from sparsefed.errors import ConfigError, DataError, LimitError, PeerError
from sparsefed.party import agreement, id_mismatch, matching
from sparsefed.party.graph import Cost
from sparsefed.party.messages import DONE, BatchRequest, Hello, Refusal, Welcome
from sparsefed.party.rating.local_peer import LocalParty
from sparsefed.transport import tls
from sparsefed.transport.frames import printable

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)


class HeadStart:
    """A party's workers and a local social party, which get ready before the users are known."""

    def __init__(
        self, config: Config, links: "DataFrame | None", series_folder: Path | None = None
    ) -> None:
        if links is not None and config.peer.address is not None:
            raise ConfigError(
                "Links were passed in, and peer.address names a social party with links of its "
                "own. Leave one of the two out."
            )
        self.local: LocalParty | None = None
        self.line = ExitStack()
        with ExitStack() as resources:
            self.pool = resources.enter_context(open_pool(config.compute))
            resources.push(self.line)
            if config.peer.address is None:
                self.local = LocalParty(config, links, series_folder)
                self.line.callback(self.local.close)
            self.close = resources.pop_all().close


class Connection:
    """An open line to the social party at ``peer.address``, or to one that it starts.

    That one keeps its records of series in ``series_folder``. After an error in mid-protocol the
    connection is closed for good.
    """

    def __init__(
        self,
        config: Config,
        ids: Sequence[str],
        links: "DataFrame | None",
        series_folder: Path | None = None,
        early: HeadStart | None = None,
    ) -> None:
        if not len(ids):
            raise DataError("The rating party has no users to match.")
        self._config, self._ids = config, ids
        started = time.perf_counter()
        early = early or HeadStart(config, links, series_folder)
        self.pool, self.local, self._line = early.pool, early.local, early.line
        self._release = weakref.finalize(self, early.close)
        try:
            if self.local:
                self.local.tell(id_mismatch.shape_of(ids))
                self.channel = self.local.channel
            else:
                self.channel = self._line.enter_context(tls.dial(config.peer))
        except BaseException as error:
            self._release()
            _end_sentence(error)
            raise
        self._seconds = self._setup_seconds = time.perf_counter() - started
        self._setup_bytes = 0

    @property
    def cost(self) -> Cost:
        return Cost(
            secure_seconds=self._seconds,
            setup_seconds=self._setup_seconds,
            setup_bytes=self._setup_bytes,
            sent_bytes=self.channel.sent_bytes,
            received_bytes=self.channel.received_bytes,
        )

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Time an exchange. If it breaks off, the parties are out of step, so end the session."""
        if not self._release.alive:
            raise PeerError("the session with the social party is closed")
        started = time.perf_counter()
        try:
            yield
        except BaseException as error:
            self.channel.abort(str(error) if isinstance(error, PeerError) else "it has stopped")
            self._release()
            if self.local and self.local.error and isinstance(error, PeerError | DataError):
                raise self.local.error from None  # its user is ours, and may know the whole cause
            _end_sentence(error)
            raise
        finally:
            self._seconds += time.perf_counter() - started

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Book a part of an exchange as set-up."""
        started, before = time.perf_counter(), self.cost.total_bytes
        yield
        self._setup_seconds += time.perf_counter() - started
        self._setup_bytes += self.cost.total_bytes - (before if self._setup_bytes else 0)

    def greet(self, batch: BatchRequest | None = None) -> None:
        settings, cluster = agreement.settings_of(self._config), self.pool.identity
        hello = Hello(settings=settings, users=len(self._ids), cluster=cluster, batch=batch)
        hello.send(self.channel)
        if self.channel.next_kind() == Refusal.kind:
            raise ConfigError(printable(Refusal.receive(self.channel).reason))

    def match(self) -> tuple[np.ndarray, bool]:
        """Our rows of the users who take part, in the session's order, and whether they are the
        common users. Otherwise those are hidden from us, and all take part."""
        ids, welcome = self._ids, Welcome.receive(self.channel)
        if welcome.users * POINT_BYTES > memory.limit_bytes(self._config.compute):
            raise LimitError(
                f"Matching the social party's {welcome.users:,} users needs more memory than "
                "compute.memory_limit allows. Raise it."
            )
        if welcome.one_sided and self._config.privacy.release == "exact":
            raise PeerError("the social party chose one-sided matching for an exact release")
        if welcome.one_sided:
            return matching.hold(self.channel, self.pool, ids, welcome.users), False
        rows = matching.match(
            self.channel, self.pool, ids, welcome.users, len(ids) <= welcome.users
        )
        self._report_overlap(len(rows), welcome.users)
        return rows, True

    def hang_up(self) -> None:
        """End the session, and keep the pool."""
        with suppress(PeerError):  # all that was asked for has arrived
            self.channel.send(DONE)
        self._line.close()

    def close(self) -> None:
        if self._release.alive:
            self.hang_up()
            self._release()

    def _report_overlap(self, common: int, their_count: int) -> None:
        ids = self._ids
        if self.local:  # which reports the overlap itself, knowing both kinds of id
            if not common:
                self.channel.next_kind()
        elif not id_mismatch.is_tiny(common, len(ids), their_count):
            log.info("The social party knows %s of our %s users.", f"{common:,}", f"{len(ids):,}")
        else:
            shape = id_mismatch.shape_of(ids)
            report = id_mismatch.explain(common, len(ids), their_count, shape, None)
            if not common:
                raise DataError(report)
            log.warning("%s", report)


def _end_sentence(error: BaseException) -> None:
    """Give a PeerError its full stop. Until now it was a clause, for quoting in another."""
    if isinstance(error, PeerError):
        error.args = (f"{str(error).rstrip('.')}.",)
