"""Runs both halves of a protocol in one process, joined by a real channel and nothing else."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparsefed.compute.pool import InlinePool, Pool
from sparsefed.errors import PeerError
from sparsefed.protocols.base import add_shares
from sparsefed.protocols.registry import find
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import Channel, channel_pair

Message = tuple[str, str, bytes]  # sender, kind and payload
Tamper = Callable[[str, bytes], bytes]  # from a kind and a payload to the payload that is sent


def random_matrix(
    users: int, density: float, seed: int = 0, largest: int = 100
) -> sparse.csr_array:
    """A directed L, with signed weights and some entries on the diagonal."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(-largest, largest + 1, (users, users))
    return sparse.csr_array(weights * (rng.random((users, users)) < density))


def random_values(spec: ProductSpec, seed: int = 0) -> list[np.ndarray]:
    """An X for each of the spec's products, with values up to its limit."""
    size = (spec.epochs, *spec.shape)
    return list(np.random.default_rng(seed).integers(-spec.max_value, spec.max_value + 1, size))


@dataclass
class Outcome:
    """What both halves returned, and all that they sent."""

    modulus: int
    rating_shares: list[np.ndarray]
    social_shares: list[np.ndarray]
    messages: list[Message]  # each sender's are in order
    transcript: list[Any]  # the direction, kind and size of each, as the rating party saw them

    @property
    def opened(self) -> list[np.ndarray]:
        pairs = zip(self.rating_shares, self.social_shares, strict=True)
        return [add_shares(a, b, self.modulus) for a, b in pairs]

    def payloads(self, kind: str) -> list[bytes]:
        return [payload for _, found, payload in self.messages if found == kind]


def run(
    spec: ProductSpec,
    matrix: sparse.csr_array,
    values: Sequence[np.ndarray],
    pools: tuple[Pool | None, Pool | None] = (None, None),
    tamper: Tamper = lambda kind, payload: payload,
) -> Outcome:
    """Multiply ``matrix`` by each of ``values``. ``tamper`` may alter messages on their way."""
    protocol = find(spec)
    messages: list[Message] = []
    rating_end, social_end = channel_pair()
    rating_end.transcript = []
    _record(rating_end, "rating", messages, tamper)
    _record(social_end, "social", messages, tamper)
    rating_pool, social_pool = (pool or InlinePool() for pool in pools)

    def play_rating() -> tuple[int, list[np.ndarray]]:
        with rating_end, closing(protocol.rating(spec, rating_end, rating_pool)) as half:
            half.setup()
            return half.modulus, [half.multiply(x) for x in values]

    def play_social() -> tuple[int, list[np.ndarray]]:
        with social_end, closing(protocol.social(spec, matrix, social_end, social_pool)) as half:
            half.setup()
            return half.modulus, [half.multiply() for _ in values]

    with ThreadPoolExecutor(2) as threads:
        rating, social = threads.submit(play_rating), threads.submit(play_social)
    # One side's failure makes the other's channel fail. Show the cause, not the echo.
    errors = [error for side in (rating, social) if (error := side.exception())]
    if errors:
        raise next((error for error in errors if not isinstance(error, PeerError)), errors[0])
    (modulus, rating_shares), (other_modulus, social_shares) = rating.result(), social.result()
    assert modulus == other_modulus
    return Outcome(modulus, rating_shares, social_shares, messages, rating_end.transcript)


def check_exact(
    spec: ProductSpec, matrix: Any, values: Sequence[np.ndarray] | None = None, **options: Any
) -> Outcome:
    """``run``, and assert that the shares add up to exactly L·X."""
    values = random_values(spec) if values is None else values
    matrix = sparse.csr_array(matrix)
    outcome = run(spec, matrix, values, **options)
    for share in outcome.rating_shares + outcome.social_shares:
        assert share.dtype == np.uint64 and share.shape == spec.shape
        assert int(share.max()) < outcome.modulus
    for opened, x in zip(outcome.opened, values, strict=True):
        np.testing.assert_array_equal(opened, matrix @ x)
    return outcome


def _record(channel: Channel, sender: str, messages: list[Message], tamper: Tamper) -> None:
    send = channel.send

    def recording(kind: str, payload: Any = b"") -> None:
        payload = tamper(kind, bytes(payload))
        messages.append((sender, kind, payload))
        send(kind, payload)

    channel.send = recording  # type: ignore[method-assign]
