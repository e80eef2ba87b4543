"""The social party's part in one request: the look-ups, the ballots, and the work on a deadline."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from sparsefed.compute import memory
from sparsefed.compute.child import uninterrupted
from sparsefed.compute.pool import Pool
from sparsefed.config.schema import Config
from sparsefed.crypto.curve import blinding, group
from sparsefed.crypto.curve.blinding import POINT_BYTES, TAG_BYTES
from sparsefed.errors import LimitError, PeerError
from sparsefed.party import matching
from sparsefed.party.members import Members
from sparsefed.party.messages import SeriesName
from sparsefed.party.series import messages
from sparsefed.party.series.messages import NAME_BYTES, Head, Lookups, Standing, Tags
from sparsefed.party.series.request import ASK, FIRST_VOTE, REPEAT_VOTE
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.series import tallying
from sparsefed.party.social.series.lookups import count_lookups
from sparsefed.party.social.series.record import RECORD, SeriesRecord
from sparsefed.protocols.tally import deadline, protocol
from sparsefed.transport.channel import Channel


@dataclass(eq=False, repr=False)
class RequestHandler:
    """A new term's keys and tags stay here until its first request commits."""

    config: Config
    members: Members
    channel: Channel
    pool: Pool
    guest: AdmittedPeer
    name: SeriesName
    standing: Standing
    record: SeriesRecord
    _opens: bool = False
    _term: dict[str, str] = field(default_factory=dict)
    _tags: dict[bytes, bytes] = field(default_factory=dict)

    def run(self, folder: Path) -> bool:
        """Return whether a request came, whose replies are then in the record in ``folder``."""
        lookups = Lookups.receive(self.channel)
        self._opens = lookups.new_term or not self.standing.listed
        if not self._opens:
            self._term = self._current_term()
        self._check_room(lookups.count, 0)
        if (request := self._receive(lookups)) is None:
            return False
        self.channel.check()  # a peer that has already gone gets nothing, and pays nothing
        # From here on the peer is not heeded. By hanging up, it could time the work for free.
        with uninterrupted(), ExitStack() as files:
            if self.record.path is None:  # before the charge: a charged series without one is over
                self.record.seal_in(folder)
                self.record.save_as(folder / RECORD)
                self.record = files.enter_context(SeriesRecord.opened(folder / RECORD))
            if ledger := self.guest.ledger:
                ledger.charge(self.guest.identity, self.record["epsilon"], self.name.id)
            self._answer(request)
        return True

    @property
    def _public_members(self) -> int:
        return len(self.members) if self.standing.listed else self.config.policy.max_members

    @property
    def _most_friends(self) -> int:
        return min(int(self.config.limits.max_degree), self._public_members)

    def _current_term(self) -> dict[str, str]:
        term: dict[str, str] | None = self.record["term"]
        if term is None or len(bytes.fromhex(term["keys"])) != self.name.groups * group.POINT_BYTES:
            raise PeerError("this series has no term with that many groups")
        return term

    def _check_room(self, rows: int, askers: int) -> None:
        """Refuse what would not fit in memory, judging by public sizes and by our own users too."""
        ours, places = self._public_members, self.name.groups + 1
        room = memory.buffer_bytes(self.config.compute, "social", max(rows, ours), 1)
        ballots = rows + (0 if self._opens else min(askers * self._most_friends, ours))
        if ballots * places * protocol.BYTES_PER_POINT > room:
            raise LimitError(
                f"Tallies of {self.name.groups} groups for {rows:,} users need more memory than "
                "compute.memory_limit leaves. Raise it."
            )

    def _receive(self, lookups: Lookups) -> tallying.Verified | None:
        channel, listed = self.channel, self.standing.listed
        if listed:
            self._look_up(lookups)
        else:
            padded = self.config.policy.max_members
            rows = self.guest.match_one_sided(
                channel, self.pool, self.members, lookups.count, padded
            )
        head = Head.receive(channel)
        if not listed and (head.rows, head.withdrawn) != (lookups.count, 0):
            raise PeerError("a 'head' message is garbled: it does not fit the matching")
        if listed and self._opens:
            self.guest.report_overlap(self.members, head.rows, lookups.count, fatal=True)
        if head.ends_turn:
            return None
        self._check_room(head.rows + head.withdrawn, 0)
        tags, withdrawn = None, []
        if listed:
            names = messages.receive_items(channel, "names", head.rows, NAME_BYTES)
            withdrawn = messages.receive_items(channel, "withdrawn", head.withdrawn, POINT_BYTES)
            rows = self.members.rows([name[:-POINT_BYTES] for name in names])
            tags = [name[-POINT_BYTES:] for name in names]
        roles = protocol.receive_labels(channel, head.rows)
        self._check_room(head.rows, askers := int((roles == ASK).sum()))
        if self._opens:
            keys = protocol.receive_keys(channel, self.name.groups)
            self._term |= {"keys": keys.hex(), "name": messages.term_of(keys)}
        session = messages.session_of(self.name, self.standing, roles)
        keys = bytes.fromhex(self._term["keys"])
        ballots = protocol.receive_ballots(channel, self.pool, session, keys, head.rows - askers)
        return tallying.Verified(self.standing.nonce, rows, tags, roles, ballots, withdrawn)

    def _look_up(self, lookups: Lookups) -> None:
        """Send the changes to the members' tags, and put our key on the peer's blinded ids."""
        channel, record = self.channel, self.record
        if (ledger := self.guest.ledger) and lookups.count:
            limit = self.config.policy.max_lookups
            count_lookups(ledger.series_folder, self.guest.identity, lookups.count, limit)
        if self._opens:
            self._term = {"matching": f"{blinding.new_key()[0]:x}"}
            self._tags = self._tags_of(self.members.digests)
            removed: list[bytes] = []
            added, version = sorted(tag[:TAG_BYTES] for tag in self._tags.values()), 1
        else:
            self._follow_members()
            (removed, added), version = record.tags_since(lookups.version), record["version"]
        matching.answer(channel, self.pool, int(self._term["matching"], 16), lookups.count)
        Tags(version=version, removed=len(removed), added=len(added)).send(channel)
        messages.send_items(channel, "members", removed + added)

    def _tags_of(self, digests: list[bytes]) -> dict[bytes, bytes]:
        tags = matching.tags_of(self.pool, int(self._term["matching"], 16), digests)
        return dict(zip(self.record.hashes(digests), tags, strict=True))

    def _follow_members(self) -> None:
        """Bring the term's tags up to date, if data.members has changed."""
        record, digests = self.record, self.members.digests
        if record["members"] == self.members.fingerprint:
            return
        now, before = dict(zip(record.hashes(digests), digests, strict=True)), record.tagged()
        added = self._tags_of([now[member] for member in now.keys() - before])
        with record.committing():
            record.change_members(added, list(before - now.keys()))
            record.set(members=self.members.fingerprint)

    def _answer(self, request: tallying.Verified) -> None:
        """Commit the roles, ballots and replies together, and return at the public deadline."""
        record, roles, symmetrize = self.record, request.roles, self.config.model.symmetrize
        add_up = partial(protocol.add_up, self.pool, bytes.fromhex(self._term["keys"]))
        tallies = int((roles != REPEAT_VOTE).sum())
        step = deadline.step_seconds(len(roles), tallies, self.name.groups, self._most_friends)
        with record.committing():
            if self._opens and self.standing.listed:
                record.open_term(self._term, self._tags)
                record.set(members=self.members.fingerprint)
            started = time.monotonic()  # no link has been read yet
            barred = tallying.apply(record, request, self.members, symmetrize, add_up)
        deadline.wait_for_step(started, step)
        self._report(request, barred)  # only now, since the metrics would else time the work

    def _report(self, request: tallying.Verified, barred: int) -> None:
        counts = np.bincount(request.roles, minlength=protocol.LABELS)
        number, epsilon = self.standing.requests, self.record["epsilon"]
        self.guest.count("requests")
        self.guest.log.info(
            "Answered request %d of series %s%s: %s asks, %s first votes, %s repeat votes and %s "
            "withdrawals. %s",
            *(number, self.name.id, ", which opened a term" * self._opens),
            *(f"{counts[role]:,}" for role in (ASK, FIRST_VOTE, REPEAT_VOTE)),
            f"{len(request.withdrawn):,}",
            "No new charge." if number else f"Charged epsilon {epsilon:g}.",
        )
        if barred:
            self.guest.count("refusals")
            self.guest.log.warning(
                "%s rows were barred: their users have had their turn, or are no members.",
                f"{barred:,}",
            )
