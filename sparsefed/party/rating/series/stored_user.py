"""All that the rating party's store holds on one user, for ``sparsefed about``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StoredUser:
    """Of an erased user, only ``asked`` and ``voted`` are left, under a keyed hash of the id."""

    asked: bool
    voted: bool
    welcomed: bool
    group: int | None
    """The taste group for which the user votes in this term."""
    ballot_stands: bool
    looked_up: bool
    """Whether the store has the user's tag, which shows if the user is a member."""
    request_pending: bool
    tallies: list[tuple[int, list[int]]]
    """The role in which the user got each tally, and its noisy count of friends in each group."""
    parts: dict[str, str]
    """For each item that the user rated, the part of the split that the rating is kept in."""
    erased: bool
    withdrawn: bool
    """Whether the user's ballot and tallies were ever withdrawn."""
