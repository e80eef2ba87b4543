"""The messages of a private session, which is any number of turns at one series.

rating → social   turn        social → rating   standing; the series is now this session's alone
then one of:
  rating → social   again     for the latest request, whose replies were lost on the way
  rating → social   pass      which ends the turn
  rating → social   lookups
    with data.members:   rating → social   blinded ids
                         social → rating   tags, the members' changed tags, and the ids' tags
    without:             both              one-sided matching (party/matching.py)
    rating → social   head    the turn ends here if it is a trial, or if it has no rows
    rating → social   names and withdrawals (with data.members), labels, a new term's keys,
                      ballots and proofs (protocols/tally/protocol.py)
social → rating   answered, the refused rows, and the replies
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from pydantic import Field

from sparsefed.data.limits import MAX_IDS
from sparsefed.party.messages import Digest, Message, SeriesName
from sparsefed.spans import chunks, spans
from sparsefed.transport.channel import Channel

AGAIN, PASS = "again", "pass"
NAME_BYTES = 64  # the digest of a user's id, and its full tag
ITEMS_PER_MESSAGE = 8192


class Turn(Message):
    kind = "turn"
    requests: int = Field(ge=0, lt=2**62)  # how many the rating party has seen answered


class Standing(Message):
    kind = "standing"
    requests: int = Field(ge=0, lt=2**62)
    latest: Digest | None  # the nonce of the turn that brought the latest request
    term: Digest | None  # of the current term's keys
    listed: bool  # whether the social party lists its members, and so keeps ballots
    nonce: Digest
    epsilon_left: float | None = Field(ge=0)


class Lookups(Message):
    kind = "lookups"
    count: int = Field(ge=0, le=MAX_IDS)
    new_term: bool
    version: int = Field(ge=0, lt=2**62)  # of the members' tags that the rating party has


class Tags(Message):
    kind = "tags"
    version: int = Field(ge=0, lt=2**62)
    removed: int = Field(ge=0, le=MAX_IDS)
    added: int = Field(ge=0, le=MAX_IDS)


class Head(Message):
    kind = "head"
    rows: int = Field(ge=0, le=MAX_IDS)
    withdrawn: int = Field(0, ge=0, le=MAX_IDS)
    trial: bool = False

    @property
    def ends_turn(self) -> bool:
        return self.trial or not (self.rows or self.withdrawn)


class Answered(Message):
    kind = "answered"
    refused: int = Field(ge=0, le=MAX_IDS)
    term: Digest | None
    epsilon_left: float | None = Field(ge=0)


def term_of(public_keys: bytes) -> str:
    """The name by which both parties know a term."""
    return hashlib.sha256(public_keys).hexdigest()


def session_of(name: SeriesName, standing: Standing, labels: np.ndarray) -> bytes:
    """What a request's proofs are bound to, so that they serve in no other turn."""
    head = f"{name.id} {standing.requests} {name.groups} {standing.nonce} "
    return head.encode() + labels.astype(np.uint8).tobytes()


def send_items(channel: Channel, kind: str, items: Iterable[bytes]) -> None:
    """Send byte strings of one size, whose number the receiver knows."""
    for part in chunks(list(items), ITEMS_PER_MESSAGE):
        channel.send(kind, b"".join(part))


def receive_items(channel: Channel, kind: str, count: int, size: int) -> list[bytes]:
    parts = (
        bytes(channel.recv(kind, len(span) * size)) for span in spans(count, ITEMS_PER_MESSAGE)
    )
    return [item for part in parts for item in chunks(part, size)]
