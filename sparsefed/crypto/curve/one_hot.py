"""Ballots, and proofs that each holds a single 1 among zeros. These run as pool tasks.

``context`` is a hash of the session, the keys and all ballots. It gives the coefficients ρ_k.
A vector m is one-hot just if Σ m_k = 1 and, for random ρ, (Σ ρ_k·m_k)² = Σ ρ_k²·m_k. Boyle, Gilboa
and Ishai (2016) test secret shares in that way. Here the ballot (A, C_k) and the keys H_k fold into

    B_j = Σ ρ_k^j·C_k    and    F_j = Σ ρ_k^j·H_k,    for j = 0, 1, 2,

and a Schnorr proof shows that there are r, z and s with

    A = r·G        B_0 - G = r·F_0        B_1 = z·G + r·F_1
    0 = z·A - s·G                         B_2 = z·B_1 - s·F_1 + r·F_2

The first fixes r, the third z = Σ ρ_k·m_k and the fourth s = r·z, even for a prover who knows every
logarithm. Then the second and the last are the two tests. The proof's size does not grow with K.

The responses for r and s multiply only points that all ballots share. So a block sends one weighted
sum of each, with weights hashed from all else that it sends, and is checked as one large sum.
A false equation survives a set of weights with probability 2⁻¹²⁸.
"""

import hashlib
import secrets
from collections.abc import Sequence
from operator import mul

import numpy as np

from sparsefed.crypto.curve import elgamal, group
from sparsefed.crypto.curve.group import ORDER, POINT_BYTES, SCALAR_BYTES, WIDE_POINT_BYTES
from sparsefed.errors import PeerError
from sparsefed.spans import chunks

SHORT_BYTES = 16  # of a challenge or a weight: the 128 bits of security
_RHO_BYTES = 48  # enough to be uniform modulo the group's order
_EQUATIONS = 5
_COMMITMENT_BYTES = _EQUATIONS * POINT_BYTES


def ballot_size(groups: int) -> int:
    """The bytes of one ballot, without its proof."""
    return (groups + 1) * POINT_BYTES


def proof_size(ballots: int) -> int:
    """Each ballot's commitments and its response for z, then the block's responses for r and s."""
    return ballots * (_COMMITMENT_BYTES + SCALAR_BYTES) + 2 * SCALAR_BYTES


def cast(secret_keys: Sequence[int], votes: Sequence[int]) -> tuple[bytes, list[int]]:
    """A block of ballots, and the randomness of each."""
    randomness = [group.random_scalar() for _ in votes]
    ballots = (
        elgamal.encrypt(secret_keys, [k == vote for k in range(len(secret_keys))], r)
        for vote, r in zip(votes, randomness, strict=True)
    )
    return b"".join(ballots), randomness


def prove(
    context: bytes,
    secret_keys: Sequence[int],
    ballots: bytes,
    votes: Sequence[int],
    randomness: Sequence[int],
) -> bytes:
    """The proof for a block that ``cast`` made. The keys' owner knows every logarithm."""
    rho = _coefficients(context, len(secret_keys))
    f0, f1, f2 = (
        sum(own**j * key for own, key in zip(rho, secret_keys, strict=True)) % ORDER
        for j in range(3)
    )
    listed = chunks(ballots, ballot_size(len(secret_keys)))
    body, for_r, for_s = b"", [], []
    for ballot, vote, r in zip(listed, votes, randomness, strict=True):
        z, (tr, tz, ts) = _folded_vote(rho, vote), (group.random_scalar() for _ in range(3))
        logs = [tr, tr * f0, tz + tr * f1, tz * r - ts, tz * (z + r * f1) - ts * f1 + tr * f2]
        commitments = group.written(group.base_times(logs)).tobytes()
        c = _challenge(context, ballot, commitments)
        body += commitments + group.scalar_bytes(tz + c * z)
        for_r.append(tr + c * r)
        for_s.append(ts + c * r * z)
    weights = _weights(context, ballots, body, len(listed))
    return body + b"".join(group.scalar_bytes(sum(map(mul, weights, x))) for x in (for_r, for_s))


def verify(context: bytes, keys: bytes, ballots: bytes, proof: bytes) -> np.ndarray:
    """Refuse the block, or return its points in the wide form, as ballots × places × bytes."""
    groups = len(keys) // POINT_BYTES
    listed, rho = chunks(ballots, ballot_size(groups)), _coefficients(context, groups)
    body, (r, s) = proof[: -2 * SCALAR_BYTES], _integers(proof[-2 * SCALAR_BYTES :], SCALAR_BYTES)
    parts = chunks(body, _COMMITMENT_BYTES + SCALAR_BYTES)
    weights = _weights(context, ballots, body, len(listed))
    # The five equations, each as commitment + challenge·left - right, are mixed with these.
    e1, e2, e3, e4, e5 = mix = [secrets.randbits(8 * SHORT_BYTES) for _ in range(_EQUATIONS)]
    folds = [(e2 + e3 * own + e5 * own**2) % ORDER for own in rho]
    of_ballots, of_base = [], e4 * s - e1 * r
    for ballot, part, weight in zip(listed, parts, weights, strict=True):
        c = weight * _challenge(context, ballot, part[:_COMMITMENT_BYTES])
        z = weight * int.from_bytes(part[_COMMITMENT_BYTES:]) % ORDER
        last = e5 * z % ORDER
        of_ballots.append(e1 * c - e4 * z)
        of_ballots += [c * fold - last * own for fold, own in zip(folds, rho, strict=True)]
        of_base -= e2 * c + e3 * z
    of_keys = [e5 * s * own - r * fold for fold, own in zip(folds, rho, strict=True)]
    points = _points(ballots)
    others = _points(b"".join(part[:_COMMITMENT_BYTES] for part in parts) + keys)
    if not group.cancel_out(
        [*of_ballots, *(weight * e for weight in weights for e in mix), *of_keys, of_base],
        np.concatenate([points, others, group.base_times([1])]),
    ):
        raise PeerError("a ballot's proof is wrong: each must be one vote, cast for this request")
    return group.written(points, WIDE_POINT_BYTES).reshape(-1, groups + 1, WIDE_POINT_BYTES)


def check_keys(keys: bytes) -> None:
    """Any points will do as keys, since a reply is a fresh encryption under them."""
    _points(keys)


def _points(data: bytes) -> np.ndarray:
    points, on_curve = group.read(data)
    if not on_curve.all():
        raise PeerError("a key, a ballot or a proof holds a point that is off the curve")
    return points


def _folded_vote(rho: list[int], vote: int) -> int:
    """Σ ρ_k·m_k."""
    return rho[vote]


def _coefficients(context: bytes, groups: int) -> list[int]:
    stream = hashlib.shake_256(b"coefficients\0" + context).digest(groups * _RHO_BYTES)
    return [value % ORDER for value in _integers(stream, _RHO_BYTES)]


def _challenge(context: bytes, ballot: bytes, commitments: bytes) -> int:
    digest = hashlib.sha256(b"challenge\0" + context + ballot + commitments).digest()
    return int.from_bytes(digest[:SHORT_BYTES])


def _weights(context: bytes, ballots: bytes, body: bytes, count: int) -> list[int]:
    stream = hashlib.shake_256(b"weights\0" + context + ballots + body).digest(count * SHORT_BYTES)
    return _integers(stream, SHORT_BYTES)


def _integers(data: bytes, size: int) -> list[int]:
    return list(map(int.from_bytes, chunks(data, size)))
