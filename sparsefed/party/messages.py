"""The messages that steer a session, as strictly checked JSON.

rating → social   hello       (or social → rating   refusal)

An exact release:
social → rating   user-count, and both the matching of users (matching.py)
social → rating   ready
for each job:
rating → social   job         social → rating   room
both              the protocol's set-up
  for each product:
rating → social   step, and the protocol's messages; social → rating   share
rating → social   done

A private release's hello names a series. party/series/messages.py has what follows.
"""

from typing import Annotated, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sparsefed.compute.memory import MIN_BUFFER_BYTES
from sparsefed.config.model import MAX_FACTORS, MAX_GROUPS
from sparsefed.data.limits import MAX_IDS
from sparsefed.errors import PeerError
from sparsefed.party.encoding import Product
from sparsefed.transport.channel import Channel

# Raised whenever a message, or the way in which a ProductSpec leads to a plan, changes.
SESSION_VERSION = 4
MAX_BYTES = 16 << 10  # a hello, the longest, is under 1 kB
MAX_WIDTH = 4 * MAX_FACTORS  # friends' sums may carry a few vectors side by side
MAX_JOB_EPOCHS = 100_000  # bounds the work of planning; a longer training takes several jobs
STEP, DONE = "step", "done"

Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Bytes = Annotated[int, Field(ge=MIN_BUFFER_BYTES, lt=2**63)]
Setting = bool | int | float | Annotated[str, Field(max_length=64)] | None


class Message(BaseModel):
    """A message that refuses unknown fields and wrong types. ``kind`` names it on the channel."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)
    kind: ClassVar[str]

    def send(self, channel: Channel) -> None:
        channel.send(self.kind, self.model_dump_json().encode())

    @classmethod
    def receive(cls, channel: Channel) -> Self:
        return cls.decode(channel.recv(cls.kind, max_size=MAX_BYTES))

    @classmethod
    def decode(cls, data: bytes | bytearray) -> Self:
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            fields = [at for at in error.errors()[0]["loc"][:1] if at in cls.model_fields]
            where = f": its {fields[0]} is missing or out of range" if fields else ""
            raise PeerError(f"a {cls.kind!r} message is garbled{where}") from None


class _Versioned(Message):
    """The one field that every version's hello will have."""

    model_config = ConfigDict(extra="ignore")
    kind = "hello"
    version: int = Field(ge=0, lt=2**32)


class SeriesName(Message):
    """The part of a hello that names a series."""

    id: str = Field(pattern=r"^[0-9a-f]{32}$")  # drawn by the rating party
    groups: int = Field(ge=1, le=MAX_GROUPS)


class Hello(Message):
    """The rating party's first message: its version, its settings and its number of users."""

    kind = "hello"
    version: int = SESSION_VERSION
    settings: dict[str, Setting]
    users: int = Field(ge=1, le=MAX_IDS)
    cluster: Digest | None  # names the party's Dask scheduler
    series: SeriesName | None = None

    @classmethod
    def decode(cls, data: bytes | bytearray) -> Self:
        if (version := _Versioned.decode(data).version) != SESSION_VERSION:
            raise PeerError(
                f"the rating party speaks session version {version} and the social party "
                f"{SESSION_VERSION}; install the same release of sparsefed on both"
            )
        return super().decode(data)


class UserCount(Message):
    """The length of the social party's list in the matching."""

    kind = "user-count"
    users: int = Field(ge=0, le=MAX_IDS)  # padded, if the matching is one-sided


class Refusal(Message):
    """The two parties' settings disagree. A refusal on other grounds is an abort."""

    kind = "refusal"
    reason: str


class Ready(Message):
    """The social party has matched the users and built L. The token is a digest of L."""

    kind = "ready"
    graph_token: Digest
    weighted: bool | None  # told only under a protocol that shows where the links are


class Job(Message):
    """The rating party asks for up to ``epochs`` products of one kind and width."""

    kind = "job"
    product: Product
    factors: int = Field(ge=1, le=MAX_WIDTH + 1)  # with a check column
    epochs: int = Field(ge=1, le=MAX_JOB_EPOCHS)
    may_stop_early: bool
    trial: bool = False  # the job ends with the room, or with the refusal that it would have met
    buffer_bytes: Bytes


class Room(Message):
    """The social party accepts a job, and says how much memory its buffers may take."""

    kind = "room"
    buffer_bytes: Bytes
    cluster_bytes: int = Field(0, ge=0, lt=2**63)  # what a Dask cluster holds besides
