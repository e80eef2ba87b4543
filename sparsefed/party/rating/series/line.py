"""The rating party's side of a private session. party/series/messages.py shows its messages."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.crypto.curve import elgamal, group, one_hot
from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import PeerError
from sparsefed.party import matching
from sparsefed.party.graph import Cost
from sparsefed.party.messages import SeriesName
from sparsefed.party.rating.connection import Connection
from sparsefed.party.rating.series import requests
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.store import SOCIAL, SeriesStore
from sparsefed.party.series import messages
from sparsefed.party.series.messages import (
    AGAIN,
    PASS,
    Answered,
    Head,
    Lookups,
    Standing,
    Tags,
    Turn,
)
from sparsefed.party.series.request import ASK, NOISE, REPEAT_VOTE, Request
from sparsefed.protocols.tally import protocol
from sparsefed.spans import ceil_div

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)

LOOKUP_STEP = 8  # a term's later look-ups are padded to a multiple of this
MOST_FRIENDS = 8192  # in one group, that a tally can show, unless limits.max_degree is larger


class SeriesLine:
    """Sends a series' requests, on a connection that it opens at first need and then keeps.

    The caller holds the series' lock during each call. After any crash, the next call first
    fetches the answer that was lost, so no tally is lost and none is drawn twice.
    """

    def __init__(
        self, config: Config, links: "DataFrame | None" = None, local: Path | None = None
    ) -> None:
        """``local`` is where a local social party keeps its record, if not beside the store."""
        self._local = local
        self._config, self._links, self._rule = config, links, IdRule.of(config.data)
        self._connection: Connection | None = None
        self._ended, self._reading_seconds = Cost(), 0.0
        self._listed = False
        self.common: int | None = None
        """How many of the latest request's users it knew, if that showed."""

    @property
    def cost(self) -> Cost:
        cost = self._ended + self._connection.cost if self._connection else self._ended
        return replace(cost, secure_seconds=cost.secure_seconds + self._reading_seconds)

    def finish_pending(self, store: SeriesStore) -> None:
        """Fetch the answer to a request that was cut short, if there is one."""
        if (pending := store["pending"]) is None:
            return
        is_answered = self._open_turn(store, []).latest == pending["nonce"]
        with self._talking() as peer:
            peer.channel.send(AGAIN if is_answered else PASS)
        if is_answered:
            log.info("Fetching the answer to an interrupted request. It is not charged again.")
            self._read_answer(store)
        else:  # its turn is over, so it never will be
            with store.transaction():
                requests.drop_pending(store)

    def ask(self, store: SeriesStore, plan: Plan) -> None:
        """Make one request of all that the plan and any erasures call for, and store its answer."""
        self.finish_pending(store)
        standing = self._open_turn(store, [*plan.votes, *plan.askers])
        with self._talking() as peer:
            # One commit holds the keys and the rows, before any ballot leaves.
            with peer.setting_up(), store.transaction():
                _catch_up(store, standing)
                request, opens = self._match(store, plan, standing)
                withdrawn = [tag for (tag,) in store.rows("SELECT tag FROM withdrawals")]
                head = Head(rows=len(request), withdrawn=len(withdrawn))
                if not head.ends_turn:
                    request = requests.begin(store, request, standing.nonce)
            head.send(peer.channel)
            if head.ends_turn:
                return
            if standing.listed:
                self._name_users(store, request, withdrawn)
            secret = store["term"]["keys"]
            protocol.send_labels(peer.channel, request.roles)
            if opens:
                peer.channel.send("keys", elgamal.public_keys(secret))
            session = messages.session_of(_name_of(store), standing, request.roles)
            votes = request.votes[request.roles != ASK]
            protocol.send_ballots(peer.channel, peer.pool, session, secret, votes)
        self._read_answer(store)

    def rehearse(self, store: SeriesStore, ids: Sequence[str]) -> float | None:
        """Meet the refusals that ``ask`` would before its ballots. Return the budget that is left.

        Nothing is spent, and ``store`` must be a copy that is thrown away.
        """
        standing = self._open_turn(store, ids)
        with self._talking() as peer:
            request, _ = self._match(
                store, Plan(votes=dict.fromkeys(ids, 0), new_term=True), standing
            )
            Head(rows=len(request), trial=True).send(peer.channel)
        return standing.epsilon_left

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._ended, self._connection = self._ended + self._connection.cost, None

    @contextmanager
    def _talking(self) -> Iterator[Connection]:
        assert self._connection is not None
        try:
            with self._connection.talking():
                yield self._connection
        except BaseException:
            self.close()
            raise

    def _open_turn(self, store: SeriesStore, ids: Sequence[str]) -> Standing:
        """Start a turn. A kept connection may have ended since, so it gets a second try."""
        is_new = self._connection is None
        if is_new:
            private = {"privacy.release": "private", "privacy.epsilon": float(store["epsilon"])}
            folder = store.path.parent / SOCIAL if store.path else self._local
            self._connection = Connection(
                load_config(self._config, private), ids, self._links, folder
            )
        try:
            with self._talking() as peer, peer.setting_up():
                turn = Turn(requests=store["requests"])
                if is_new:
                    peer.greet(_name_of(store), turn)
                else:
                    turn.send(peer.channel)
                standing = Standing.receive(peer.channel)
        except PeerError:
            if is_new:
                raise
            return self._open_turn(store, ids)
        self._listed = standing.listed
        return standing

    def _match(self, store: SeriesStore, plan: Plan, standing: Standing) -> tuple[Request, bool]:
        """The rows that take part, and whether they open a term."""
        peer, term = self._peer, store["term"]
        opens = plan.new_term or not _is_current(term, standing.term, self._rule)
        request = requests.draft(store, plan, opens)
        if opens:
            term = _new_term(store["groups"], self._rule) | {"opened": time.time()}
            store.set(term=term)
        if not standing.listed:
            Lookups(count=len(request), new_term=True, version=0).send(peer.channel)
            return request[peer.match_hidden(self._rule.digests(request.ids))], True
        new = [id_ for id_, user in store.users(request.ids).items() if user.tag is None]
        count = len(new) if opens else ceil_div(len(new), LOOKUP_STEP) * LOOKUP_STEP
        Lookups(count=count, new_term=opens, version=term["version"]).send(peer.channel)
        found = matching.look_up(peer.channel, peer.pool, self._rule.digests(new), count)
        requests.add_tags(store, new, found)
        changes = Tags.receive(peer.channel)
        peer.check_room(changes.removed + changes.added)
        tags = messages.receive_items(
            peer.channel, "members", changes.removed + changes.added, TAG_BYTES
        )
        requests.change_members(store, tags[: changes.removed], tags[changes.removed :])
        store.set(term=term | {"version": changes.version})
        common = request[requests.are_members(store, request.ids)]
        self.common = len(common)
        if opens:
            if peer.local and not len(common):  # it then says why, as it knows both kinds of id
                Head(rows=0).send(peer.channel)
            peer.check_overlap(request.ids, len(common), changes.added)
        return common, opens

    def _name_users(self, store: SeriesStore, request: Request, withdrawn: list[bytes]) -> None:
        users = store.users(request.ids)
        tags = [users[id_].tag or b"" for id_ in request.ids]
        names = zip(self._rule.digests(request.ids), tags, strict=True)
        messages.send_items(self._peer.channel, "names", (id_ + tag for id_, tag in names))
        messages.send_items(self._peer.channel, "withdrawn", withdrawn)

    def _read_answer(self, store: SeriesStore) -> None:
        """Receive, decrypt and store the replies to the pending request."""
        roles, groups, term = requests.pending_roles(store), store["groups"], store["term"]
        with self._talking() as peer:
            answered = Answered.receive(peer.channel)
            count = min(answered.refused, len(roles))
            refused = map(int.from_bytes, messages.receive_items(peer.channel, "refused", count, 4))
            taken = ~np.isin(np.arange(len(roles)), list(refused))
            tallies = int((taken & (roles != REPEAT_VOTE)).sum())
            replies = protocol.receive_replies(peer.channel, tallies, groups)
        started, scale = time.perf_counter(), max(NOISE.values()) / store["epsilon"]
        most = max(MOST_FRIENDS, int(self._config.limits.max_degree))
        counts = protocol.read_replies(peer.pool, term["keys"], replies, most, scale)
        self._reading_seconds += time.perf_counter() - started
        # A reply that the social party has erased comes as zero bytes.
        kept = np.frombuffer(b"".join(replies), np.uint8).reshape(-1, one_hot.ballot_size(groups))
        with store.transaction():
            requests.settle(store, taken, counts, np.asarray(kept.any(axis=1)))
            store.set(epsilon_left=answered.epsilon_left, listed=self._listed)
            if answered.term != term["name"]:  # the social party keeps no ballots under these keys
                store.end_term()

    @property
    def _peer(self) -> Connection:
        assert self._connection is not None
        return self._connection


def _name_of(store: SeriesStore) -> SeriesName:
    return SeriesName(id=store["id"], groups=store["groups"])


def _catch_up(store: SeriesStore, standing: Standing) -> None:
    """Go on from a store that is behind, as a copy is whose home has been deleted."""
    if (missed := standing.requests - store["requests"]) > 0:
        log.warning(
            "%s lacks the tallies of the series' last %d requests, and users who asked in those "
            "cannot ask again. Keep the first run's folder, and work in no copy of it.",
            *(store.path, missed),
        )
        store.end_term()
        store.set(requests=standing.requests)


def _new_term(groups: int, rule: IdRule) -> dict[str, Any]:
    keys = [group.random_scalar() for _ in range(groups)]
    name = messages.term_of(elgamal.public_keys(keys))
    return {"name": name, "keys": keys, "version": 0, "ids": rule.as_dict()}


def _is_current(term: dict[str, Any] | None, theirs: str | None, rule: IdRule) -> bool:
    """Whether both parties hold this term, and our ids are still written as its tags assume."""
    return term is not None and term["name"] == theirs and term["ids"] == rule.as_dict()
