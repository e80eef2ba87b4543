"""Answering one verified request: the charge, one commit, and the wait for the public deadline."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsefed.compute.child import uninterrupted
from sparsefed.compute.pool import Pool
from sparsefed.errors import PeerError
from sparsefed.party.messages import SeriesName
from sparsefed.party.series.request import ASK, FIRST_VOTE, REPEAT_VOTE
from sparsefed.party.social.admitted_peer import AdmittedPeer
from sparsefed.party.social.series import tallying
from sparsefed.party.social.series.record import RECORD, SeriesRecord
from sparsefed.party.social.series.tallying import Verified
from sparsefed.protocols.tally import deadline, protocol


@dataclass(frozen=True, eq=False, repr=False)
class RequestHandler:
    """Answers one request. It has no channel, so nothing that the peer does can stop or time it."""

    peer: AdmittedPeer
    name: SeriesName
    pool: Pool
    symmetrize: bool
    most_friends: int

    def answer(self, request: Verified, record: SeriesRecord, folder: Path) -> None:
        """Leave the request's replies in the record in ``folder``, and return at the deadline.

        ``record`` is that record, or for a new series one in memory.
        """
        with uninterrupted():
            if record.path is None:  # before the charge: a charged series without a record is over
                record.seal_in(folder)
                record.save_as(folder / RECORD)
            if ledger := self.peer.ledger:
                ledger.charge(self.peer.identity, record.epsilon, self.name.id)
            with SeriesRecord.opened(folder / RECORD) as stored:
                barred = self._commit(request, stored)
                self._report(request, stored, barred)  # only now, or the metrics would time it

    def _commit(self, request: Verified, record: SeriesRecord) -> int:
        """Commit the roles, ballots and replies together. Return the number of barred rows."""
        sizes, wants_tally = (self.name.groups, self.most_friends), request.roles != REPEAT_VOTE
        rows = len(request.roles) + len(request.withdrawn)
        step = deadline.step_seconds(rows, int(wants_tally.sum()), *sizes)
        with record.committing():
            if record.ended:
                raise PeerError("its operator has just ended this series")
            if request.opens_term and request.rows.listed:
                record.open_term(request.term)
            record.withdraw(request.withdrawn)
            started = time.monotonic()  # no named member has been read yet
            verdict = tallying.admit(record, request)
            # Refused rows and withdrawals cost the peer nothing, and enough of them make a request
            # too large for its deadline. So reading the links has one that they cannot move.
            tallies = int((wants_tally & verdict.gets_reply).sum())
            with deadline.lasting_for_tallies(tallies, *sizes):
                replies = tallying.add_up(record, request, verdict, self.symmetrize, self.pool)
            tallying.keep_replies(record, request, verdict, replies)
        deadline.wait_for_step(started, step)
        return verdict.barred

    def _report(self, request: Verified, record: SeriesRecord, barred: int) -> None:
        counts, number = np.bincount(request.roles, minlength=protocol.LABELS), record.requests - 1
        self.peer.count("requests")
        self.peer.log.info(
            "Answered request %d of series %s%s: %s asks, %s first votes, %s repeat votes and %s "
            "withdrawals. %s",
            *(number, self.name.id, ", which opened a term" if request.opens_term else ""),
            *(f"{counts[role]:,}" for role in (ASK, FIRST_VOTE, REPEAT_VOTE)),
            f"{len(request.withdrawn):,}",
            "No new charge." if number else f"Charged epsilon {record.epsilon:g}.",
        )
        if barred:
            self.peer.count("refusals")
            self.peer.log.warning(
                "%s rows were barred: their users have had their turn, or are no members.",
                f"{barred:,}",
            )
