"""The social party's side of a private session: it takes turns until the rating party is done."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sparsefed.compute.pool import Pool
from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import PeerError
from sparsefed.party.members import Members
from sparsefed.party.messages import DONE, SeriesName
from sparsefed.party.series.messages import (
    END_TURN,
    RESEND_ANSWER,
    ROW_NUMBER_BYTES,
    Answered,
    SeriesStatus,
    Turn,
    send_items,
)
from sparsefed.party.series.turn_timer import TurnTimer
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.series.answering import RequestHandler
from sparsefed.party.social.series.receiving import ListedMembers, RequestReceiver
from sparsefed.party.social.series.record import RECORD, SeriesRecord
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.protocols.tally import deadline, noise, protocol
from sparsefed.transport.channel import Channel

SPARE_SECONDS = 5.0  # a turn may wait this long, and one peer.timeout, before it shows progress
WAIT_TIMEOUTS = 2  # so another session outwaits a turn that makes none
IDLE_POLL_SECONDS = 0.25  # how soon an idle session notices that it is outdated
WARM_SECONDS = 60.0  # how often the series' ballots are read into the disk cache
_OUTDATED = "it has newer links; connect again"
_START_ANEW = "A training without privacy.reuse opens a new series, and is charged"


class SeriesSession:
    """Serves one series. It holds it only during a turn, so a connection can stay open for days.

    ``members`` is the index, or for a party without ``data.members`` the users of its links.
    """

    def __init__(
        self,
        config: Config,
        members: MemberIndex | Members,
        channel: Channel,
        pool: Pool,
        peer: AdmittedPeer,
        name: SeriesName,
    ) -> None:
        assert config.privacy.epsilon is not None
        self._config, self._epsilon, self._name = config, config.privacy.epsilon, name
        self._members, self._channel, self._pool, self._peer = members, channel, pool, peer
        self._records = SeriesRecords(config, peer.ledger, peer.series_folder)
        self._warm_until = 0.0

    def run(self) -> None:
        warm(self._config, self._members)
        self._keep_warm()
        while self._channel.next_kind() != DONE:
            self._take_turn(Turn.receive(self._channel))
            if not self._wait_for_more():
                self._channel.abort(_OUTDATED)
                return
        self._channel.recv(DONE, 0)

    def _wait_for_more(self) -> bool:
        """Wait for the next message. Return False once the session is outdated."""
        while not self._peer.outdated.is_set():
            try:
                return bool(self._channel.next_kind(within=IDLE_POLL_SECONDS))
            except PeerError:
                self._channel.check()
            self._keep_warm()
        return False

    def _keep_warm(self) -> None:
        """Keep all ballots in the disk cache, which would else show whose were counted lately."""
        if time.monotonic() >= self._warm_until:
            self._records.read_through(self._name.id)
            self._warm_until = time.monotonic() + WARM_SECONDS

    def _take_turn(self, turn: Turn) -> None:
        channel, timeout = self._channel, self._config.peer.timeout
        # A local peer is our own user's process, which may be suspended for any time.
        patience = timeout + SPARE_SECONDS if self._peer.ledger else float("inf")
        with closing(TurnTimer(channel, patience)) as timer:
            with self._records.holding(self._name.id, WAIT_TIMEOUTS * timeout) as folder:
                if not self._serve(turn, folder, timer):
                    return
                with SeriesRecord.opened(folder / RECORD) as record:
                    refused, term, replies = record.refused, _term_name(record), record.replies()
            left = self._peer.epsilon_left
            Answered(refused=len(refused), term=term, epsilon_left=left).send(channel)
            send_items(channel, "refused", (row.to_bytes(ROW_NUMBER_BYTES) for row in refused))
            protocol.send_replies(channel, replies, self._name.groups)

    def _serve(self, turn: Turn, folder: Path, timer: TurnTimer) -> bool:
        """Do the part of a turn that needs the series. Return whether replies are to be sent."""
        channel, peer, name = self._channel, self._peer, self._name
        with (
            self._newest_members() as members,
            closing(self._open(folder, turn, members)) as record,
        ):
            key = members.generation.key.name if isinstance(members, ListedMembers) else None
            status = SeriesStatus(
                requests=record.requests,
                last_answered_nonce=record.latest,
                term=_term_name(record),
                matching_key_name=key,
                nonce=secrets.token_hex(32),
                epsilon_left=peer.epsilon_left,
            )
            status.send(channel)
            if channel.next_kind() == END_TURN:
                channel.recv(END_TURN, 0)
                return False
            if channel.next_kind() == RESEND_ANSWER:
                channel.recv(RESEND_ANSWER, 0)
                if not record.requests:
                    raise PeerError("this series has no replies to send again")
                peer.log.info("Sending series %s its latest replies again.", name.id)
                return True
            receiver = RequestReceiver(
                self._config, members, channel, timer, self._pool, peer, name, status, record
            )
            if (request := receiver.receive()) is None:
                return False
            channel.check()  # a peer that has already gone gets nothing, and pays nothing
            symmetrize = self._config.model.symmetrize
            handler = RequestHandler(peer, name, self._pool, symmetrize, receiver.most_friends)
            handler.answer(request, record, folder)
            return True

    @contextmanager
    def _newest_members(self) -> Iterator[ListedMembers | Members]:
        """The members for one turn. None begins on an older state, which may hold an erased one."""
        if isinstance(self._members, MemberIndex):
            with self._members.newest() as generation:
                yield ListedMembers(self._members, generation)
        elif self._peer.outdated.is_set():
            raise PeerError(_OUTDATED)
        else:
            yield self._members

    def _open(self, folder: Path, turn: Turn, members: ListedMembers | Members) -> SeriesRecord:
        """The series' record, or for a new series one in memory. A lost one is never made anew."""
        identity, ledger = self._peer.identity, self._peer.ledger
        listed = isinstance(members, ListedMembers)
        rule = members.generation.id_rule if isinstance(members, ListedMembers) else members.rule
        charged = ledger is not None and ledger.has_charged(identity, self._name.id)
        if (folder / RECORD).exists():
            record = SeriesRecord(folder / RECORD)
        elif charged or turn.requests:
            raise PeerError(f"it has no record of this series, which is over. {_START_ANEW}")
        else:
            record = SeriesRecord.new(identity, self._epsilon, listed, rule)
        with ExitStack() as on_refusal:
            on_refusal.callback(record.close)
            if record.path is not None:
                record.bring_up_to_date(rule)
                self._check_state(record, turn)
                self._check_settings(record, listed, rule)
            if ledger and not charged:
                ledger.check(identity, self._epsilon)
            on_refusal.pop_all()
        return record

    def _check_state(self, record: SeriesRecord, turn: Turn) -> None:
        """Refuse another peer's series, and one whose record may lack some roles."""
        if record.peer != self._peer.identity:
            raise PeerError("this series belongs to another rating party")
        if turn.requests > record.requests and not record.ended:
            record.end()
        if (state := self._records.state(self._name.id, record)) == "ended":
            raise PeerError(
                "its record of this series was restored from a backup, which ends a series. "
                + _START_ANEW
            )
        if state == "suspended":
            raise PeerError(
                "this series is suspended, because its record was copied, moved or restored from a "
                "backup. It goes on at no charge once the social party's operator has run "
                "`sparsefed ledger CONFIG --moved`"
            )

    def _check_settings(self, record: SeriesRecord, listed: bool, rule: IdRule) -> None:
        """Refuse a change to what the series pinned when it opened."""
        if record.epsilon != self._epsilon:
            raise PeerError(
                f"this series was opened with privacy.epsilon = {record.epsilon:g} and cannot "
                f"go on with {self._epsilon:g}. Keep that value, or train without privacy.reuse"
            )
        if record.listed != listed:
            raise PeerError(
                f"this series was opened {'with' if record.listed else 'without'} data.members "
                f"at the social party, and goes on only so. Ask it to change back. {_START_ANEW}"
            )
        if record.id_rule(rule) != rule:
            raise PeerError(
                "the social party's data.hashed_ids, data.mend_phones, data.user_ids or "
                "data.phone_region has changed since this series was opened. Ask it to change "
                f"back. {_START_ANEW}"
            )


def warm(config: Config, members: MemberIndex | Members) -> None:
    """Do ahead of any request what would else make the first one miss its deadline."""
    if isinstance(members, Members):
        members.prepare(config.model.symmetrize)
    noise.adder(1.0)
    deadline.point_seconds()


def _term_name(record: SeriesRecord) -> str | None:
    return term.name if (term := record.term) else None
