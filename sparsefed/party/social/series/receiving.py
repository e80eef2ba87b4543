"""Receiving one request at the social party: the look-ups, the rows and the ballots' proofs.

Nothing here reads a link or changes the series' record, so the peer may break off at any point.
"""

from dataclasses import dataclass

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.pool import Pool
from sparsefed.config.schema import Config
from sparsefed.crypto.curve import group
from sparsefed.crypto.curve.blinding import TAG_BYTES
from sparsefed.errors import LimitError, PeerError
from sparsefed.party import matching
from sparsefed.party.members import Members
from sparsefed.party.messages import SeriesName
from sparsefed.party.series import messages
from sparsefed.party.series.messages import (
    NAME_BYTES,
    RECEIPT_BYTES,
    Lookups,
    RequestHeader,
    SeriesStatus,
    Tags,
)
from sparsefed.party.series.request import ASK
from sparsefed.party.series.turn_timer import TurnTimer
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.series.lookups import count_lookups
from sparsefed.party.social.series.record import SeriesRecord, Term
from sparsefed.party.social.series.rows import MatchedRows, NamedRows
from sparsefed.party.social.series.tallying import Verified
from sparsefed.protocols.tally import protocol
from sparsefed.transport.channel import Channel

# The rating party's time to sort and store one voter's row, in a new term that looks nobody up.
SECONDS_PER_VOTER = 2e-4


@dataclass(frozen=True, eq=False, repr=False)
class ListedMembers:
    """The index, and the one generation of it that a turn uses from start to end."""

    index: MemberIndex
    generation: Generation


@dataclass(frozen=True, eq=False, repr=False)
class RequestReceiver:
    """Receives the request of one turn, after that turn's status has been sent."""

    config: Config
    members: ListedMembers | Members
    channel: Channel
    timer: TurnTimer
    pool: Pool
    peer: AdmittedPeer
    name: SeriesName
    status: SeriesStatus
    record: SeriesRecord

    @property
    def most_friends(self) -> int:
        """The most friends that a tally is planned for. It follows from public sizes alone."""
        if isinstance(self.members, ListedMembers):
            return min(int(self.config.limits.max_degree), len(self.members.generation))
        return min(int(self.config.limits.max_degree), self.config.policy.max_members)

    def receive(self) -> Verified | None:
        """The request, or None if the rating party ends its turn without one."""
        lookups = Lookups.receive(self.channel)
        # Without a list of members no ballot is kept, so each request opens a term of its own.
        opens_term = lookups.new_term or not self.status.has_member_list
        term = None if opens_term else self._current_term()
        self._check_room(lookups.count)
        if isinstance(self.members, ListedMembers):
            self._answer_lookups(self.members.generation, lookups)
            header = self._receive_header(self.members.generation, opens_term)
            if header.has_no_request:
                return None
            rows, withdrawn = self._receive_names(self.members, header)
            return self._receive_ballots(term, rows, header.rows, withdrawn)
        matched, header = self._match_hidden(self.members, lookups)
        return (
            None if header.has_no_request else self._receive_ballots(term, matched, header.rows, [])
        )

    def _current_term(self) -> Term:
        term = self.record.term
        if term is None or len(bytes.fromhex(term.keys)) != self.name.groups * group.POINT_BYTES:
            raise PeerError("this series has no term with that many groups")
        return term

    def _answer_lookups(self, generation: Generation, lookups: Lookups) -> None:
        """Put our key on the peer's blinded ids, and send it the members' tags that it lacks."""
        if (ledger := self.peer.ledger) and lookups.count:
            limit = self.config.policy.max_lookups
            count_lookups(ledger.series_folder, self.peer.identity, lookups.count, limit)
        matching.answer(self.channel, self.pool, generation.key.scalar, lookups.count)
        with self.timer.copying_tags():
            self._send_tags(generation, lookups.version)

    def _receive_header(self, generation: Generation, opens_term: bool) -> RequestHeader:
        """Wait for the request's size. Refuse a term in which no user is a member."""
        if opens_term:  # the peer is busy with all its voters meanwhile
            self.timer.extend(SECONDS_PER_VOTER * self.record.count_ballots())
        header = RequestHeader.receive(self.channel)
        if header.candidates:
            ours, style = len(generation), generation.id_style
            self.peer.report_overlap(header.rows, header.candidates, ours, style, fatal=True)
        return header

    def _send_tags(self, generation: Generation, their_version: str | None) -> None:
        """Send what has changed since the peer's version, or for an unknown one the whole list."""
        tags, channel = generation.tags, self.channel
        changes = tags.changes_since(their_version) if their_version else None
        if changes is None:
            Tags(version=tags.version, whole=True, removed=0, added=len(tags)).send(channel)
            for part in tags.stream(messages.ITEMS_PER_MESSAGE):
                channel.send("members", part)
            return
        removed, added = len(changes.removed) // TAG_BYTES, len(changes.added) // TAG_BYTES
        Tags(version=tags.version, whole=False, removed=removed, added=added).send(channel)
        messages.send_joined(channel, "members", changes.removed, TAG_BYTES)
        messages.send_joined(channel, "members", changes.added, TAG_BYTES)

    def _receive_names(
        self, members: ListedMembers, header: RequestHeader
    ) -> tuple[NamedRows, list[bytes]]:
        """Receive each row's digest and full tag, and the receipts of the withdrawn ballots."""
        self._check_room(header.rows + header.withdrawn)
        names = messages.receive_items(self.channel, "names", header.rows, NAME_BYTES)
        withdrawn = messages.receive_items(
            self.channel, "withdrawn", header.withdrawn, RECEIPT_BYTES
        )
        return NamedRows(members.index, members.generation, names), withdrawn

    def _match_hidden(
        self, members: Members, lookups: Lookups
    ) -> tuple[MatchedRows, RequestHeader]:
        """Find our users among the request's rows, without showing the peer who they are."""
        padded = self.config.policy.max_members
        found = self.peer.match_one_sided(self.channel, self.pool, members, lookups.count, padded)
        header = RequestHeader.receive(self.channel)
        if (header.rows, header.withdrawn) != (lookups.count, 0):
            raise PeerError("a 'head' message is garbled: it does not fit the matching")
        return MatchedRows(members, found), header

    def _receive_ballots(
        self, term: Term | None, rows: NamedRows | MatchedRows, count: int, withdrawn: list[bytes]
    ) -> Verified:
        """Receive the rows' roles and ballots, and check the proofs.

        If ``term`` is None, the request opens a new one, and brings its public keys.
        """
        roles = protocol.receive_labels(self.channel, count)
        askers, opens_term = int(np.count_nonzero(roles == ASK)), term is None
        if term is None:
            keys = protocol.receive_keys(self.channel, self.name.groups)
            term = Term(messages.term_of(keys), keys.hex())
        elif askers:
            self._check_room(count, min(askers * self.most_friends, self.record.count_ballots()))
        context = messages.proof_context(self.name, self.status, roles)
        keys = bytes.fromhex(term.keys)
        ballots = protocol.receive_ballots(self.channel, self.pool, context, keys, count - askers)
        return Verified(self.status.nonce, term, opens_term, rows, roles, ballots, withdrawn)

    def _check_room(self, rows: int, standing_ballots: int = 0) -> None:
        """Refuse what would not fit in memory. It judges by sizes that show no link."""
        padded_members = 0 if self.status.has_member_list else self.config.policy.max_members
        room = memory.buffer_bytes(
            self.config.compute, "social", users=max(rows, padded_members), factors=1
        )
        points = (rows + standing_ballots) * (self.name.groups + 1)
        if points * protocol.BYTES_PER_POINT > room:
            raise LimitError(
                f"Tallies of {self.name.groups} groups for {rows:,} users need more memory than "
                "compute.memory_limit leaves. Raise it."
            )
