"""The types of what the rating party's store holds."""

from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Term:
    """A period of a series with one set of keys and fixed taste groups."""

    name: str = ""
    """The digest of the public keys, by which both parties know the term."""
    keys: list[int] = field(default_factory=list, repr=False)
    """The secret key of each taste group."""
    opened: float = 0.0
    """When, in seconds since 1970."""


@dataclass(frozen=True)
class TagList:
    """The social party's list of members, as the store's latest request saw it."""

    key_name: str | None = None
    """Of the matching key, under which the users' own tags were looked up too."""
    version: str | None = None
    ever_sent: int = 0
    """How many different tags the series has been sent."""


@dataclass(frozen=True)
class Pending:
    """A request that may have reached the social party, and whose answer is not yet stored."""

    nonce: str
    """Of the turn that carried it."""
    reach: float
    """The share of all ballots that its first voters' tallies can count."""
    opens_term: bool = True


@dataclass(frozen=True)
class ListedRun:
    """A run that trained on the series."""

    number: float
    """The store's count when it began. This orders the runs, whatever the clock said."""
    began: float
    """In seconds since 1970."""


class UserRow(NamedTuple):
    """One row of the table ``users``."""

    row: int
    past_roles: int
    """ASKED and VOTED, as bits."""
    welcomed: int
    vote: int
    """The user's taste group in this term, or NO_GROUP."""
    tag: bytes | None
    """The full tag, once the user has been looked up."""
    standing: int
    """Whether the social party keeps a ballot of the user."""
