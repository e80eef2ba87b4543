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
            # Save first: a crash after the charge would else leave a paid series with no record.
            if record.path is None:
                record.seal_in(folder)
                record.save_as(folder / RECORD)
            if ledger := self.peer.ledger:  # it charges each series once, and later does nothing
                ledger.charge(self.peer.identity, record.epsilon, self.name.id)
            with SeriesRecord.opened(folder / RECORD) as stored:
                barred = self._commit_and_wait(request, stored)
                self._report(request, stored, barred)  # only now, or the metrics would time it

    def _commit_and_wait(self, request: Verified, record: SeriesRecord) -> int:
        """Commit the roles, ballots and replies together. Return the number of barred rows.

        Two waits hide how long the work took: one for the whole request, and one within it for
        the step that reads links.
        """
        groups, wants_tally = self.name.groups, request.roles != REPEAT_VOTE
        rows = len(request.roles) + len(request.withdrawn)
        request_seconds = deadline.step_seconds(
            rows, int(wants_tally.sum()), groups, self.most_friends
        )
        with record.committing():
            if record.ended:
                raise PeerError("its operator has just ended this series")
            if request.opens_term and request.rows.listed:
                record.open_term(request.term)
            record.withdraw(request.withdrawn)
            started = time.monotonic()  # before the index is read for any row
            verdict = tallying.admit(record, request)
            # The peer could pad a request with junk until its time is only rounded. So the wait
            # for the links follows from the answered tallies alone, which junk does not change.
            tallies = int((wants_tally & verdict.gets_reply).sum())
            with deadline.lasting_for_tallies(tallies, groups, self.most_friends):
                replies = tallying.add_up(record, request, verdict, self.symmetrize, self.pool)
            tallying.keep_replies(record, request, verdict, replies)
        deadline.wait_for_step(started, request_seconds)
        return verdict.barred

    def _report(self, request: Verified, record: SeriesRecord, barred: int) -> None:
        counts, number = np.bincount(request.roles, minlength=protocol.LABELS), record.requests - 1
        is_charged = number == 0 and self.peer.ledger is not None
        self.peer.count("requests")
        self.peer.log.info(
            "Answered request %d of series %s%s: %s asks, %s first votes, %s repeat votes and %s "
            "withdrawals. %s",
            *(number, self.name.id, ", which opened a term" if request.opens_term else ""),
            *(f"{counts[role]:,}" for role in (ASK, FIRST_VOTE, REPEAT_VOTE)),
            f"{len(request.withdrawn):,}",
            f"Charged epsilon {record.epsilon:g}." if is_charged else "No new charge.",
        )
        if barred:
            self.peer.count("refusals")
            self.peer.log.warning(
                "%s rows were barred: their users have had their turn, or are no members.",
                f"{barred:,}",
            )
