"""The rating party's line to the social party: opening it, the handshake, and the matching."""

import logging
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.choice import open_pool
from sparsefed.config.schema import Config
from sparsefed.crypto.curve.blinding import POINT_BYTES
from sparsefed.data.inputs import OptionalFrame
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, DataError, LimitError, PeerError
from sparsefed.party import agreement, id_mismatch, matching
from sparsefed.party.graph import Cost
from sparsefed.party.messages import DONE, Hello, Message, Refusal, SeriesName, UserCount
from sparsefed.party.rating.local_peer import LocalParty
from sparsefed.transport import tls
from sparsefed.transport.frames import printable

log = logging.getLogger(__name__)


class HeadStart:
    """A party's workers and a local social party, which get ready before the users are known."""

    def __init__(
        self, config: Config, links: OptionalFrame, series_folder: Path | None = None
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
        links: OptionalFrame,
        series_folder: Path | None = None,
        early: HeadStart | None = None,
    ) -> None:
        self._config, self._ids = config, ids
        started = time.perf_counter()
        early = early or HeadStart(config, links, series_folder)
        self.pool, self.local, self._line = early.pool, early.local, early.line
        self._release = weakref.finalize(self, early.close)
        try:
            if self.local:
                self.local.tell(id_mismatch.style_of(ids))
                self.channel = self.local.channel
            else:
                self.channel = self._line.enter_context(tls.dial(config.peer))
        except BaseException as error:
            self._release()
            _end_sentence(error)
            raise
        self._seconds = self._setup_seconds = time.perf_counter() - started
        self._setup_bytes = self._setup_sent_bytes = 0

    @property
    def cost(self) -> Cost:
        return Cost(
            secure_seconds=self._seconds,
            setup_seconds=self._setup_seconds,
            setup_bytes=self._setup_bytes,
            setup_sent_bytes=self._setup_sent_bytes,
            sent_bytes=self.channel.sent_bytes,
            received_bytes=self.channel.received_bytes,
        )

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Time an exchange. If it breaks off, the parties are out of step, so end the session."""
        started = time.perf_counter()
        with self.closing_on_error():
            try:
                yield
            finally:
                self._seconds += time.perf_counter() - started

    @contextmanager
    def closing_on_error(self) -> Iterator[None]:
        """End the session if the block fails, and raise the error that explains it best."""
        if not self._release.alive:
            raise PeerError("the session with the social party is closed")
        try:
            yield
        except BaseException as error:
            self.channel.abort(str(error) if isinstance(error, PeerError) else "it has stopped")
            self._release()
            if self.local and self.local.error and isinstance(error, PeerError | DataError):
                raise self.local.error from None  # its user is ours, and may know the whole cause
            _end_sentence(error)
            raise

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Book a part of an exchange as set-up."""
        started = time.perf_counter()
        # The first set-up also takes the bytes that opening the line has cost.
        before = self.cost if self._setup_bytes else Cost()
        yield
        self._setup_seconds += time.perf_counter() - started
        self._setup_bytes += self.cost.total_bytes - before.total_bytes
        self._setup_sent_bytes += self.cost.sent_bytes - before.sent_bytes

    def greet(self, series: SeriesName | None = None, opening: Message | None = None) -> None:
        """Send the hello, and any ``opening`` message. Raise if the settings disagree."""
        settings, cluster = agreement.settings_of(self._config), self.pool.identity
        users = max(len(self._ids), 1)
        Hello(settings=settings, users=users, cluster=cluster, series=series).send(self.channel)
        if opening is not None:
            with suppress(PeerError):  # a refusal may have overtaken it
                opening.send(self.channel)
        if self.channel.next_kind() == Refusal.kind:
            raise ConfigError(printable(Refusal.receive(self.channel).reason))

    def match(self) -> np.ndarray:
        """Our rows of the common users, in an order that both parties share."""
        ids, theirs = IdRule.of(self._config.data).digests(self._ids), self._their_users()
        rows = matching.match(self.channel, self.pool, ids, theirs, len(ids) <= theirs)
        log.info(id_mismatch.MATCHED, f"{len(rows):,}", f"{len(ids):,}")
        self.check_overlap(self._ids, len(rows), theirs)
        return rows

    def match_hidden(self, digests: Sequence[bytes]) -> np.ndarray:
        """Let the social party alone learn the common users. Return the order of our rows."""
        return matching.hold(self.channel, self.pool, digests, self._their_users())

    def check_overlap(self, ids: Sequence[str], common: int, their_count: int) -> None:
        """Warn of few common users, and refuse none."""
        if self.local:  # which does so itself, knowing both kinds of id
            if not common:
                self.channel.next_kind()
        elif id_mismatch.is_tiny(common, len(ids), their_count):
            shape = id_mismatch.style_of(ids)
            report = id_mismatch.explain(common, len(ids), their_count, shape, None)
            if not common:
                raise DataError(report)
            log.warning("%s", report)

    def hang_up(self) -> None:
        """End the session, and keep the pool."""
        with suppress(PeerError):  # all that was asked for has arrived
            self.channel.send(DONE)
        self._line.close()

    def close(self) -> None:
        if self._release.alive:
            self.hang_up()
            self._release()

    def _their_users(self) -> int:
        """Receive the length of the social party's list, and refuse one past our limits."""
        users = UserCount.receive(self.channel).users
        most = self._config.privacy.max_peer_members
        if most is not None and users > most:
            raise LimitError(
                f"The social party lists {users:,} members, and privacy.max_peer_members allows "
                f"{most:,}. Raise it if that is its true size."
            )
        if users * POINT_BYTES > memory.limit_bytes(self._config.compute):
            raise LimitError(
                f"Matching the social party's {users:,} users needs more memory than "
                "compute.memory_limit allows. Raise it."
            )
        return users


def _end_sentence(error: BaseException) -> None:
    """Give a PeerError its full stop. Until now it was a clause, for quoting in another."""
    if isinstance(error, PeerError):
        error.args = (f"{str(error).rstrip('.')}.",)
