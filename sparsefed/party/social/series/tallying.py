"""Applying one verified request to a series' record, and adding up its tallies.

The privacy of the links rests on the three masks of ``Verdict``. party/series/rule.py says why.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from sparsefed.compute.pool import Pool
from sparsefed.party.series import messages, rule
from sparsefed.party.series.request import ASK, REPEAT_VOTE, role_bit
from sparsefed.party.series.rule import NOBODY
from sparsefed.party.social.series.record import SeriesRecord, Term
from sparsefed.party.social.series.rows import MatchedRows, NamedRows
from sparsefed.protocols.tally import protocol


@dataclass(frozen=True, eq=False, repr=False)
class Verified:
    """A request whose proofs have passed."""

    nonce: str
    term: Term
    opens_term: bool
    rows: NamedRows | MatchedRows
    roles: np.ndarray
    """The role that each row claims."""
    ballots: np.ndarray
    """The points of each row that votes."""
    withdrawn: list[bytes]
    """The receipts of earlier ballots."""


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What the rule makes of each row of a request."""

    admitted: np.ndarray
    """The row's role is recorded for good, and askers' tallies count its ballot."""
    counts_friends: np.ndarray
    """The row's own tally counts its friends, and first voters' tallies count its ballot. Any
    other row gets noise alone. If such a row is an admitted vote, it counts as a repeat vote, which
    the rule allows to anyone."""
    gets_reply: np.ndarray
    """The row is answered. The rating party is told the others, so this must show no link."""
    members: list[bytes]
    """The hash that stands for each row's member in the record."""
    barred: int
    """How many rows broke the rule or named no member, for the operator's log."""


def admit(record: SeriesRecord, request: Verified) -> Verdict:
    """Judge each row, and record the admitted roles and ballots in the caller's transaction."""
    listed, roles, digests = request.rows.listed, request.roles, request.rows.digests()
    is_member = np.array([digest is not None for digest in digests], bool)
    digests_or_blank = [digest or b"" for digest in digests]
    members = record.hashes(digests_or_blank)
    past = record.past_roles(members)

    # One member fills at most one row, asks at most once, and never asks after voting.
    admitted = is_member & _is_first(members) & rule.allowed(roles, past.refusable)
    if listed:
        # A standing ballot stays as it is, until it is withdrawn or its term ends.
        ballot_keys = record.ballot_keys(digests_or_blank)
        standing = record.ballots(ballot_keys)
        admitted &= np.array([key not in standing for key in ballot_keys], bool)
    # Roles that were taken without a list of members bar a row too, but in secret: it gets noise
    # alone, since a refusal would show that its member had a link.
    counts_friends = admitted & rule.allowed(roles, past.secret)
    # Without a list of members, being a member means having a link. So no row is refused there.
    gets_reply = admitted if listed else np.ones(len(roles), bool)

    bits = map(role_bit, roles[admitted].tolist())
    record.add_roles(list(itertools.compress(members, admitted)), bits, secret=not listed)
    if listed:
        voters, ballots = _admitted_ballots(request, admitted)
        record.add_ballots(
            (ballot_keys[row], messages.receipt_of(request.nonce, row), points.tobytes())
            for row, points in zip(voters.tolist(), ballots, strict=True)
        )
    barred = ~counts_friends if listed else ~counts_friends & is_member
    return Verdict(admitted, counts_friends, gets_reply, members, int(barred.sum()))


def add_up(
    record: SeriesRecord, request: Verified, verdict: Verdict, symmetrize: bool, pool: Pool
) -> list[bytes]:
    """The encrypted, noisy tally of each row that gets one. Only this step reads links."""
    roles, gets_reply = request.roles, verdict.gets_reply
    voters, new_ballots = _admitted_ballots(request, verdict.admitted)
    tallied = np.flatnonzero(verdict.counts_friends & (roles != REPEAT_VOTE))
    # Only an asker's tally counts standing ballots, and a term that has just opened has none.
    seeks_standing = (roles == ASK) & (not request.opens_term)
    friends = request.rows.friends(
        rows=tallied,
        voters=voters,
        symmetrize=symmetrize,
        seeks_standing=seeks_standing,
        record=record,
    )

    # In both matrices the columns are the request's rows, and then the standing ballots. The rule
    # turns the friends of each row into the ballots that each tally counts.
    row_or_nobody = np.where(verdict.counts_friends, np.arange(len(roles)), NOBODY)
    counted = rule.counted_friends(friends.matrix, row_or_nobody[gets_reply], roles[gets_reply])
    standing_columns = len(roles) + np.arange(len(friends.standing))
    ballot_columns = np.concatenate([voters, standing_columns])
    standing = np.frombuffer(b"".join(friends.standing), np.uint8).reshape(
        -1, *new_ballots.shape[1:]
    )
    return protocol.add_up(
        pool,
        bytes.fromhex(request.term.keys),
        np.concatenate([new_ballots, standing]),
        counted[:, ballot_columns],
        rule.noise_scales(roles[gets_reply], record.epsilon),
    )


def keep_replies(
    record: SeriesRecord, request: Verified, verdict: Verdict, replies: list[bytes]
) -> None:
    """Store the answer, so that a retry gets the same bytes and no tally is computed twice."""
    tallied = np.flatnonzero(verdict.gets_reply & (request.roles != REPEAT_VOTE)).tolist()
    # Erasing a member blanks its reply. Without a list of members, replies have no owner: a blank
    # one would show that its user was a member, and so had a link.
    owners = [verdict.members[row] if request.rows.listed else None for row in tallied]
    refused = np.flatnonzero(~verdict.gets_reply).tolist()
    record.keep_replies(request.nonce, refused, zip(owners, replies, strict=True))


def _is_first(members: list[bytes]) -> np.ndarray:
    """Whether each row is the first with its member."""
    first_row: dict[bytes, int] = {}
    return np.array([first_row.setdefault(m, row) == row for row, m in enumerate(members)], bool)


def _admitted_ballots(request: Verified, admitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The admitted rows that vote, and their ballots."""
    votes = request.roles != ASK
    return np.flatnonzero(admitted & votes), request.ballots[admitted[votes]]
