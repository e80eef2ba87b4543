"""The social party's side of a private session: it takes turns until the rating party is done."""

import secrets
from contextlib import ExitStack, closing
from pathlib import Path

from sparsefed.compute.pool import Pool
from sparsefed.config.schema import Config
from sparsefed.errors import PeerError
from sparsefed.party.members import Members
from sparsefed.party.messages import DONE, SeriesName
from sparsefed.party.series.messages import AGAIN, PASS, Answered, Standing, Turn, send_items
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.series.answering import RequestHandler
from sparsefed.party.social.series.record import RECORD, SeriesRecord, pinned
from sparsefed.party.social.series.records import SeriesRecords, end
from sparsefed.protocols.tally import deadline, noise, protocol
from sparsefed.transport.channel import Channel

# A session whose peer has vanished holds its series for one peer.timeout, and then its work's time.
WAIT_TIMEOUTS = 2
IDLE_POLL_SECONDS = 0.25  # how soon an idle session notices that its links are outdated
_START_ANEW = "A training without privacy.reuse opens a new series, and is charged"


class SeriesSession:
    """Holds the series during a turn alone, so that a connection can stay open for days."""

    def __init__(
        self,
        config: Config,
        members: Members,
        channel: Channel,
        pool: Pool,
        guest: AdmittedPeer,
        name: SeriesName,
    ) -> None:
        assert config.privacy.epsilon is not None
        self._config, self._epsilon, self._name = config, config.privacy.epsilon, name
        self._members, self._channel, self._pool, self._guest = members, channel, pool, guest
        self._shelf = SeriesRecords(config, guest.ledger, guest.series_folder)

    def run(self) -> None:
        warm(self._config, self._members)
        while self._channel.next_kind() != DONE:
            self._take_turn(Turn.receive(self._channel))
            if not self._wait_for_more():
                self._channel.abort("it has newer links; connect again")
                return
        self._channel.recv(DONE, 0)

    def _wait_for_more(self) -> bool:
        """Wait for the next message. Return False once the links are outdated."""
        while not self._guest.outdated.is_set():
            try:
                return bool(self._channel.next_kind(within=IDLE_POLL_SECONDS))
            except PeerError:
                self._channel.check()
        return False

    def _take_turn(self, turn: Turn) -> None:
        channel, wait = self._channel, WAIT_TIMEOUTS * self._config.peer.timeout
        with self._shelf.holding(self._name.id, wait) as folder, ExitStack() as files:
            record = files.enter_context(closing(self._open(folder, turn)))
            standing = Standing(
                requests=record["requests"],
                latest=record["latest"],
                term=_term_name(record),
                listed=record["listed"],
                nonce=secrets.token_hex(32),
                epsilon_left=self._guest.epsilon_left,
            )
            standing.send(channel)
            if channel.next_kind() == PASS:
                channel.recv(PASS, 0)
                return
            if channel.next_kind() == AGAIN:
                channel.recv(AGAIN, 0)
                self._guest.log.info("Sending series %s its latest replies again.", self._name.id)
            else:
                ends = self._config, self._members, channel, self._pool, self._guest
                if not RequestHandler(*ends, self._name, standing, record).run(folder):
                    return
                record = files.enter_context(SeriesRecord.opened(folder / RECORD))
            refused, term, replies = record["refused"], _term_name(record), record.replies()
        left = self._guest.epsilon_left
        Answered(refused=len(refused), term=term, epsilon_left=left).send(channel)
        send_items(channel, "refused", (row.to_bytes(4) for row in refused))
        protocol.send_replies(channel, replies, self._name.groups)

    def _open(self, folder: Path, turn: Turn) -> SeriesRecord:
        """The series' record, or for a new series one in memory. A lost one is never made anew."""
        peer, ledger, shelf = self._guest.identity, self._guest.ledger, self._shelf
        charged = ledger is not None and ledger.has_charged(peer, self._name.id)
        if (folder / RECORD).exists():
            record = SeriesRecord(folder / RECORD)
        elif charged or turn.requests:
            raise PeerError(f"it has no record of this series, which is over. {_START_ANEW}")
        else:
            record = SeriesRecord.new(peer, self._epsilon, shelf.listed, shelf.rule)
        with ExitStack() as on_refusal:
            on_refusal.callback(record.close)
            if record.path is not None:
                self._check(record, turn)
            if ledger and not charged:
                ledger.check(peer, self._epsilon)
            on_refusal.pop_all()
        return record

    def _check(self, record: SeriesRecord, turn: Turn) -> None:
        if record["peer"] != self._guest.identity:
            raise PeerError("this series belongs to another rating party")
        if turn.requests > record["requests"] and not record["ended"]:
            with record.committing():
                end(record)
        if (state := self._shelf.state(self._name.id, record)) == "ended":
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
        if record["epsilon"] != self._epsilon:
            raise PeerError(
                f"this series was opened with privacy.epsilon = {record['epsilon']:g} and cannot "
                f"go on with {self._epsilon:g}. Keep that value, or train without privacy.reuse"
            )
        if self._guest.ledger and record["listed"] != self._shelf.listed:
            raise PeerError(
                f"this series was opened {'with' if record['listed'] else 'without'} data.members "
                f"at the social party, and goes on only so. Ask it to change back. {_START_ANEW}"
            )
        if record["ids"] != pinned(self._shelf.rule):
            raise PeerError(
                "the social party's data.user_ids or data.phone_region has changed since this "
                f"series was opened. Ask it to change back. {_START_ANEW}"
            )


def warm(config: Config, members: Members) -> None:
    """Do ahead of any request what would else make the first one miss its deadline."""
    members.prepare(config.model.symmetrize)
    noise.adder(1.0)
    deadline.point_seconds()


def _term_name(record: SeriesRecord) -> str | None:
    return (record["term"] or {}).get("name")
