"""Bounding a turn by its progress, so that a peer cannot hold a series with heartbeats alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from sparsefed.errors import PeerError
from sparsefed.transport.channel import Channel

# The waiting that each byte of a turn earns. An honest party takes under 3 µs to make or check one,
# and the rest allows for a busy host and a slow line.
SECONDS_PER_BYTE = 1e-4
SECONDS_PER_TAG_BYTE = 1e-5  # the members' tags are only copied


class TurnTimer:
    """Limits how long one party waits for the other, over a whole turn.

    It waits ``seconds`` in all, and longer for each byte of the turn's messages. Time that it
    spends on its own work does not count. It watches ``channel`` until another takes its place.
    """

    def __init__(self, channel: Channel, seconds: float) -> None:
        self._channel, self._allowed, self._waited = channel, seconds, 0.0
        self._counted_bytes, self._rate = channel.message_bytes, SECONDS_PER_BYTE
        channel.on_wait = self._note_wait

    def extend(self, seconds: float) -> None:
        """Wait this much longer, for work that sends no bytes."""
        self._allowed += seconds

    @contextmanager
    def copying_tags(self) -> Iterator[None]:
        """Let the bytes of this block earn less, as the members' tags are many and cost no work."""
        self._count_bytes()
        self._rate = SECONDS_PER_TAG_BYTE
        yield
        self._count_bytes()
        self._rate = SECONDS_PER_BYTE

    def close(self) -> None:
        self._channel.on_wait = None

    def _count_bytes(self) -> None:
        self._allowed += (self._channel.message_bytes - self._counted_bytes) * self._rate
        self._counted_bytes = self._channel.message_bytes

    def _note_wait(self, seconds: float) -> None:
        self._count_bytes()
        self._waited += seconds
        if self._waited > self._allowed:
            raise PeerError(
                f"a turn made too little progress in {self._waited:.0f} s of waiting. If a party "
                "is just slow, raise peer.timeout at the other"
            )
