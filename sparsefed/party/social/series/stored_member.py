"""All that the social party has stored on one person, for ``sparsefed about``."""

from collections.abc import Sequence
from dataclasses import dataclass

from sparsefed.party.series.request import ASKED, VOTED
from sparsefed.party.social.series.record import SeriesRecord


@dataclass(frozen=True)
class MemberInSeries:
    """What one series' record holds on a member, under a keyed hash."""

    series: str
    peer: str
    asked: bool
    voted: bool
    has_ballot: bool
    has_reply: bool
    erased: bool
    """Whether just the roles are left, after an erasure."""


@dataclass(frozen=True)
class StoredMember:
    """A person in the index and in the series' records."""

    is_member: bool
    """Whether the index has the person. A party without ``data.members`` has no index."""
    friends: int
    series: list[MemberInSeries]

    @property
    def found(self) -> bool:
        """Whether anything is stored that an erasure has not already dealt with."""
        return self.is_member or any(not each.erased for each in self.series)


def members_in(
    series: str, record: SeriesRecord, digests: Sequence[bytes]
) -> list[MemberInSeries | None]:
    """What the record holds on each of these members, or None."""
    with record.transaction(writes=False):
        peer, members, keys = record.peer, record.hashes(digests), record.ballot_keys(digests)
        past, ballots = record.past_roles(members), record.ballots(keys)
        replied, erased = record.with_replies(members), record.erased(members)
    return [
        MemberInSeries(
            series=series,
            peer=peer,
            asked=bool(roles & ASKED),
            voted=bool(roles & VOTED),
            has_ballot=key in ballots,
            has_reply=member in replied,
            erased=member in erased,
        )
        if roles
        else None
        for member, key, roles in zip(members, keys, past.refusable | past.secret, strict=True)
    ]
