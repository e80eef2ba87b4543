"""The messages of a private session, which is any number of turns at one series.

rating → social   turn        social → rating   its status; the series is now this session's alone
then one of:
  rating → social   again     for the latest request, whose replies were lost on the way
  rating → social   pass      which ends the turn
  rating → social   lookups
    with data.members:   rating → social   blinded ids
                         social → rating   the ids' tags, still blinded
                         social → rating   tags, and the members' short tags or their changes
    without:             both              one-sided matching (party/matching.py)
    rating → social   head    the turn ends here if it is a trial, or if it has no rows
    rating → social   names and withdrawals (with data.members), labels, a new term's keys,
                      ballots and proofs (protocols/tally/protocol.py)
social → rating   answered, the refused rows, and the replies
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
from pydantic import Field

from sparsefed.data.limits import MAX_IDS
from sparsefed.party.messages import Digest, Message, SeriesName
from sparsefed.spans import chunks, spans
from sparsefed.transport.channel import Channel

RESEND_ANSWER, END_TURN = "again", "pass"
NAME_BYTES = 64  # the digest of a user's id, and its full tag
ROW_NUMBER_BYTES = 4
RECEIPT_BYTES = 32 + ROW_NUMBER_BYTES  # a turn's nonce, and a row of its request
ITEMS_PER_MESSAGE = 8192


class Turn(Message):
    kind = "turn"
    requests: int = Field(ge=0, lt=2**62)  # how many the rating party has seen answered


class SeriesStatus(Message):
    """How the series stands at the social party, at the start of a turn."""

    kind = "standing"
    requests: int = Field(ge=0, lt=2**62)
    last_answered_nonce: Digest | None  # of the turn that brought the latest request
    term: Digest | None  # of the current term's keys
    matching_key_name: str | None = Field(pattern=r"^[0-9a-f]{32}$")  # None without a list
    nonce: Digest  # drawn for this turn, and names its request
    epsilon_left: float | None = Field(ge=0)

    @property
    def has_member_list(self) -> bool:
        """Whether the social party lists its members, and so keeps ballots."""
        return self.matching_key_name is not None


class Lookups(Message):
    kind = "lookups"
    count: int = Field(ge=0, le=MAX_IDS)
    new_term: bool
    version: Digest | None  # of the members' tags that the rating party has


class Tags(Message):
    kind = "tags"
    version: Digest
    whole: bool  # whether the added tags are the whole list
    removed: int = Field(ge=0, le=MAX_IDS)
    added: int = Field(ge=0, le=MAX_IDS)


class RequestHeader(Message):
    """The size of the request that follows, if one does."""

    kind = "head"
    rows: int = Field(ge=0, le=MAX_IDS)
    withdrawn: int = Field(0, ge=0, le=MAX_IDS)
    candidates: int = Field(0, ge=0, le=MAX_IDS)  # when a term opens: the rows and the non-members
    trial: bool = False

    @property
    def has_no_request(self) -> bool:
        return self.trial or not (self.rows or self.withdrawn)


class Answered(Message):
    kind = "answered"
    refused: int = Field(ge=0, le=MAX_IDS)
    term: Digest | None
    epsilon_left: float | None = Field(ge=0)


def term_of(public_keys: bytes) -> str:
    """The name by which both parties know a term."""
    return hashlib.sha256(public_keys).hexdigest()


def receipt_of(nonce: str, row: int) -> bytes:
    """What names a ballot in a withdrawal. It needs no tag, so it outlasts the member's listing."""
    return bytes.fromhex(nonce) + row.to_bytes(ROW_NUMBER_BYTES)


def proof_context(name: SeriesName, status: SeriesStatus, labels: np.ndarray) -> bytes:
    """What a request's proofs are bound to, so that they serve in no other turn."""
    head = f"{name.id} {status.requests} {name.groups} {status.nonce} "
    return head.encode() + labels.astype(np.uint8).tobytes()


def send_items(channel: Channel, kind: str, items: Iterable[bytes]) -> None:
    """Send byte strings of one size, whose number the receiver knows."""
    for part in chunks(list(items), ITEMS_PER_MESSAGE):
        channel.send(kind, b"".join(part))


def send_joined(channel: Channel, kind: str, joined: bytes, size: int) -> None:
    """The same as ``send_items``, for items that are joined already."""
    for part in chunks(joined, ITEMS_PER_MESSAGE * size):
        channel.send(kind, part)


def receive_joined(channel: Channel, kind: str, count: int, size: int) -> Iterator[bytes]:
    """Receive ``count`` items, and yield them joined, a message at a time."""
    for span in spans(count, ITEMS_PER_MESSAGE):
        yield bytes(channel.recv(kind, len(span) * size))


def receive_items(channel: Channel, kind: str, count: int, size: int) -> list[bytes]:
    parts = receive_joined(channel, kind, count, size)
    return [item for part in parts for item in chunks(part, size)]
