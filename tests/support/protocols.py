"""Both halves of a protocol in one process, joined by a real channel and nothing else."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsefed.compute.pool import InlinePool
from sparsefed.crypto import ring
from sparsefed.errors import PeerError
from sparsefed.protocols.registry import find
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import channel_pair

TEST_PAILLIER_BITS = 640

VARIANTS = {
    "plain": {"name": "plain"},
    "prepared": {"name": "prepared"},
    "ins": {"name": "ins"},
    "ins-paper": {"name": "ins", "layout": "paper"},
    "nospa": {"name": "nospa"},
    "sen": {"name": "sen", "retrieval": "download"},
    "sen-pir": {"name": "sen", "retrieval": "pir"},
    "sen-paper": {"name": "sen", "layout": "paper", "retrieval": "download"},
    "sen-paper-pir": {"name": "sen", "layout": "paper", "retrieval": "pir"},
    "sen-full-group": {"name": "sen", "retrieval": "download", "paillier_subgroup": False},
    "s3rec-ins": {"name": "s3rec-ins"},
    "s3rec-sen": {"name": "s3rec-sen"},
}


def make_spec(variant, users, factors, epochs=1, **changes):
    defaults = {"max_value": 2**19 - 1, "max_row_sum": 2**13, "paillier_bits": TEST_PAILLIER_BITS}
    settings = defaults | VARIANTS[variant] | changes
    return ProductSpec(users=users, factors=factors, epochs=epochs, **settings)


def random_matrix(users, density, seed=0, largest=100):
    """Directed, with signed weights and some entries on the diagonal."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(-largest, largest + 1, (users, users))
    return sparse.csr_array(weights * (rng.random((users, users)) < density))


def random_values(spec, seed=0):
    size = (spec.epochs, *spec.shape)
    return list(np.random.default_rng(seed).integers(-spec.max_value, spec.max_value + 1, size))


@dataclass
class Outcome:
    modulus: int
    rating_shares: list
    social_shares: list
    messages: list  # (sender, kind, payload), each sender's in order
    transcript: list  # the rating party's (direction, kind, size)

    @property
    def opened(self):
        pairs = zip(self.rating_shares, self.social_shares, strict=True)
        return [ring.centered(ring.add(a, b, self.modulus), self.modulus) for a, b in pairs]

    def payloads(self, kind):
        return [payload for _, found, payload in self.messages if found == kind]


def _record(channel, sender, messages, tamper):
    send = channel.send

    def recording(kind, payload=b""):
        payload = tamper(kind, bytes(payload))
        messages.append((sender, kind, payload))
        send(kind, payload)

    channel.send = recording


def run(spec, matrix, values, pools=(None, None), tamper=lambda kind, payload: payload):
    """Multiply ``matrix`` by each of ``values``. ``tamper`` may alter messages on their way."""
    protocol, messages = find(spec), []
    rating_end, social_end = channel_pair()
    rating_end.transcript = []
    _record(rating_end, "rating", messages, tamper)
    _record(social_end, "social", messages, tamper)
    rating_pool, social_pool = (pool or InlinePool() for pool in pools)

    def play(channel, make, arguments):
        with channel:
            half = make()
            try:
                half.setup()
                return half.modulus, [half.multiply(*each) for each in arguments]
            finally:
                half.close()

    with ThreadPoolExecutor(2) as threads:
        rating = threads.submit(
            play,
            rating_end,
            lambda: protocol.rating(spec, rating_end, rating_pool),
            [(x,) for x in values],
        )
        social = threads.submit(
            play,
            social_end,
            lambda: protocol.social(spec, matrix, social_end, social_pool),
            [()] * len(values),
        )
    # One side's failure makes the other's channel fail. Show the cause, not the echo.
    errors = [error for side in (rating, social) if (error := side.exception())]
    if errors:
        raise next((error for error in errors if not isinstance(error, PeerError)), errors[0])
    (modulus, rating_shares), (other_modulus, social_shares) = rating.result(), social.result()
    assert modulus == other_modulus
    return Outcome(modulus, rating_shares, social_shares, messages, rating_end.transcript)


def check_exact(spec, matrix, values=None, **options):
    values = random_values(spec) if values is None else values
    matrix = sparse.csr_array(matrix)
    outcome = run(spec, matrix, values, **options)
    for share in outcome.rating_shares + outcome.social_shares:
        assert share.dtype == np.uint64 and share.shape == spec.shape
        assert int(share.max()) < outcome.modulus
    for opened, x in zip(outcome.opened, values, strict=True):
        np.testing.assert_array_equal(opened, matrix @ x)
    return outcome
