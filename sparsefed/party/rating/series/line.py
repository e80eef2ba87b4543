"""The rating party's side of a private session. party/series/messages.py shows its messages."""

import logging
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.crypto.curve import elgamal, group, one_hot
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import PeerError
from sparsefed.party.graph import Cost
from sparsefed.party.messages import SeriesName
from sparsefed.party.rating.connection import Connection
from sparsefed.party.rating.series import member_tags, requests
from sparsefed.party.rating.series.facts import Term
from sparsefed.party.rating.series.requests import Answer, Plan
from sparsefed.party.rating.series.selecting import RowSelector, Selection
from sparsefed.party.rating.series.store import SOCIAL, SeriesStore
from sparsefed.party.series import messages
from sparsefed.party.series.messages import (
    END_TURN,
    RESEND_ANSWER,
    Answered,
    RequestHeader,
    SeriesStatus,
    Turn,
)
from sparsefed.party.series.request import ASK, NOISE, REPEAT_VOTE, Request
from sparsefed.party.series.turn_timer import TurnTimer
from sparsefed.protocols.tally import protocol

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)

MOST_FRIENDS = 8192  # in one group, that a tally can show, unless limits.max_degree is larger
# A turn may wait this long before it shows progress: for another session's turn, and a deadline.
WAIT_TIMEOUTS, SPARE_SECONDS = 2, 15.0


class SeriesLine:
    """Sends a series' requests, on a connection that it opens at first need and then keeps.

    The caller holds the series' lock during each call. After any crash, the next call first
    fetches the answer that was lost, so no tally is lost and none is drawn twice.
    """

    _timer: TurnTimer  # of the current turn

    def __init__(self, config: Config, links: "DataFrame | None" = None) -> None:
        """``links`` are for a local social party, in place of the config's file."""
        self._config, self._links = config, links
        self._connection: Connection | None = None
        self._earlier_cost, self._decrypting_seconds = Cost(), 0.0
        self.common: int | None = None
        """How many of the latest request's users the social party knew, if that showed."""

    @property
    def cost(self) -> Cost:
        """The bytes and the time of all calls so far."""
        cost = self._earlier_cost + (self._connection.cost if self._connection else Cost())
        return replace(cost, secure_seconds=cost.secure_seconds + self._decrypting_seconds)

    def ask(self, store: SeriesStore, plan: Plan) -> None:
        """Send one request, with the plan's asks and votes and any waiting withdrawals.

        Its answer is in the store when this returns.
        """
        self.finish_pending(store)
        folder = _folder_of(store)
        # One commit holds the keys and the rows, before any ballot leaves.
        with self._closing_on_error(), store.transaction():
            requests.note(store, plan)  # ahead of the turn, in which the social party waits
            status = self._open_turn(store, folder, [*plan.votes, *plan.askers])
            with self._talking() as peer, peer.setting_up():
                _skip_missed_requests(store, status)
                selection, opens_term = self._select(store, folder, plan, status)
                request, withdrawn = selection.request, store.withdrawals()
                header = RequestHeader(
                    rows=len(request), withdrawn=len(withdrawn), candidates=selection.candidates
                )
                if not header.has_no_request:
                    request = requests.store_pending(store, request, status.nonce, opens_term)
        with self._talking() as peer:
            header.send(peer.channel)
            if header.has_no_request:
                return
            messages.send_items(peer.channel, "names", selection.names)
            messages.send_items(peer.channel, "withdrawn", withdrawn)
            _send_votes(peer, store, request, status, opens_term)
        self._read_answer(store, status)

    def finish_pending(self, store: SeriesStore) -> None:
        """Fetch the answer to a request that was cut short, if there is one."""
        if (pending := store.pending) is None:
            return
        status = self._open_turn(store, _folder_of(store), [])
        is_answered = status.last_answered_nonce == pending.nonce
        with self._talking() as peer:
            peer.channel.send(RESEND_ANSWER if is_answered else END_TURN)
        if is_answered:
            log.info("Fetching the answer to an interrupted request. It is not charged again.")
            self._read_answer(store, status)
        else:  # it never arrived, and now that its turn is over it cannot be answered
            store.drop_pending()

    def rehearse(
        self, store: SeriesStore, ids: Sequence[str], home: Path | None = None
    ) -> float | None:
        """Stop short of the ballots, and raise what a real request would. Return the budget left.

        Nothing is spent, and the line is closed afterwards. ``store`` must be a copy that is thrown
        away. The members' tags in its ``home`` are used, and stay as they are.
        """
        plan = Plan(votes=dict.fromkeys(ids, 0), new_term=True)
        with tempfile.TemporaryDirectory() as scratch, closing(self), store.transaction():
            # A change to the tags replaces these links, and never writes through them.
            for name in (member_tags.TAGS_FILE, member_tags.CHANGES_FILE) if home else ():
                Path(scratch, name).symlink_to(Path(str(home), name).absolute())
            requests.note(store, plan)
            status = self._open_turn(store, Path(scratch), ids)
            with self._talking() as peer:
                selection, _ = self._select(store, Path(scratch), plan, status)
                rows, candidates = len(selection.request), selection.candidates
                RequestHeader(rows=rows, candidates=candidates, trial=True).send(peer.channel)
        return status.epsilon_left

    def close(self) -> None:
        """Hang up. A later call dials again."""
        if self._connection is not None:
            self._connection.close()
            self._earlier_cost, self._connection = self._earlier_cost + self._connection.cost, None

    @contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        """A turn that breaks off leaves the parties out of step, so its connection must go."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _talking(self) -> Iterator[Connection]:
        """Yield the connection, and book the block's time as secure work."""
        with self._closing_on_error(), self._peer.talking():
            yield self._peer

    @property
    def _peer(self) -> Connection:
        assert self._connection is not None
        return self._connection

    def _open_turn(self, store: SeriesStore, folder: Path, ids: Sequence[str]) -> SeriesStatus:
        """Start a turn, and return the series' status at the social party.

        A kept connection may have ended since, so it gets a second try. A new one announces how
        many ``ids`` it brings, and a local social party keeps its record within ``folder``.
        """
        is_new = self._connection is None
        if is_new:
            private = {"privacy.release": "private", "privacy.epsilon": store.epsilon}
            config = load_config(self._config, private)
            self._connection = Connection(config, ids, self._links, folder / SOCIAL)
        try:
            with self._talking() as peer, peer.setting_up():
                patience = WAIT_TIMEOUTS * self._config.peer.timeout + SPARE_SECONDS
                # A local social party may first have to build its index.
                self._timer = TurnTimer(peer.channel, float("inf") if peer.local else patience)
                turn = Turn(requests=store.requests)
                if is_new:
                    peer.greet(_name_of(store), turn)
                else:
                    turn.send(peer.channel)
                return SeriesStatus.receive(peer.channel)
        except PeerError:
            if is_new:
                raise
            return self._open_turn(store, folder, ids)

    def _select(
        self, store: SeriesStore, folder: Path, plan: Plan, status: SeriesStatus
    ) -> tuple[Selection, bool]:
        """The rows that take part, and whether they open a term."""
        opens_term = self._open_term_if_needed(store, status)
        selector = RowSelector(
            self._config, store, folder, self._peer, self._timer, plan, opens_term
        )
        if status.matching_key_name is None:  # the social party has no list of members
            return selector.select_hidden(), opens_term
        selection = selector.select_members(status.matching_key_name)
        self.common = len(selection.request)
        return selection, opens_term

    def _open_term_if_needed(self, store: SeriesStore, status: SeriesStatus) -> bool:
        """Draw new keys, unless the social party keeps ballots under ours. Say if it did."""
        if store.id_rule != (rule := IdRule.of(self._config.data)):
            store.drop_tags()  # they and the ballots belong to ids that were written otherwise
            store.end_term()
            store.id_rule = rule
        term = store.term
        opens_term = term is None or term.name != status.term or not status.has_member_list
        if opens_term:
            store.end_term()
            store.term = _new_term(store.groups)
        return opens_term

    def _read_answer(self, store: SeriesStore, status: SeriesStatus) -> None:
        """Receive, decrypt and store the replies to the pending request."""
        roles, term = np.array([role for _, role in store.pending_rows()], int), _term_of(store)
        with self._talking() as peer:
            answered = Answered.receive(peer.channel)
            count = min(answered.refused, len(roles))
            refused = messages.receive_items(
                peer.channel, "refused", count, messages.ROW_NUMBER_BYTES
            )
            admitted = ~np.isin(np.arange(len(roles)), [int.from_bytes(row) for row in refused])
            tallies = int((admitted & (roles != REPEAT_VOTE)).sum())
            replies = protocol.receive_replies(peer.channel, tallies, store.groups)
        started, scale = time.perf_counter(), max(NOISE.values()) / store.epsilon
        most_friends = max(MOST_FRIENDS, int(self._config.limits.max_degree))
        counts = protocol.read_replies(peer.pool, term.keys, replies, most_friends, scale)
        self._decrypting_seconds += time.perf_counter() - started
        # A reply that the social party has erased comes as zero bytes.
        joined = np.frombuffer(b"".join(replies), np.uint8)
        is_kept = np.asarray(joined.reshape(-1, one_hot.ballot_size(store.groups)).any(axis=1))
        with store.transaction():
            ballots_stand = answered.term == term.name
            requests.settle(store, Answer(admitted, counts, is_kept, ballots_stand))
            store.epsilon_left, store.listed = answered.epsilon_left, status.has_member_list


def _send_votes(
    peer: Connection, store: SeriesStore, request: Request, status: SeriesStatus, opens_term: bool
) -> None:
    """Send each row's role, a new term's public keys, and the ballots with their proofs."""
    secret_keys = _term_of(store).keys
    protocol.send_labels(peer.channel, request.roles)
    if opens_term:
        peer.channel.send("keys", elgamal.public_keys(secret_keys))
    context = messages.proof_context(_name_of(store), status, request.roles)
    votes = request.votes[request.roles != ASK]
    protocol.send_ballots(peer.channel, peer.pool, context, secret_keys, votes)


def _skip_missed_requests(store: SeriesStore, status: SeriesStatus) -> None:
    """If the store has missed requests, warn and end its term.

    That happens to a later run's copy of the series, once the first run has been deleted.
    """
    if (missed := status.requests - store.requests) > 0:
        log.warning(
            "%s lacks the tallies of the series' last %d requests, and users who asked in those "
            "cannot ask again. Keep the first run's folder, and work in no copy of it.",
            *(store.path, missed),
        )
        store.end_term()
        store.requests = status.requests


def _new_term(groups: int) -> Term:
    keys = [group.random_scalar() for _ in range(groups)]
    return Term(messages.term_of(elgamal.public_keys(keys)), keys, time.time())


def _term_of(store: SeriesStore) -> Term:
    term = store.term
    assert term is not None  # a pending request always has one
    return term


def _name_of(store: SeriesStore) -> SeriesName:
    return SeriesName(id=store.id, groups=store.groups)


def _folder_of(store: SeriesStore) -> Path:
    assert store.path is not None
    return store.path.parent
