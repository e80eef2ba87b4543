from unittest import mock

import pytest

from sparsefed.crypto.curve import elgamal, group, one_hot
from sparsefed.crypto.curve.group import ORDER, SCALAR_BYTES
from sparsefed.errors import PeerError

CONTEXT = bytes(32)
SECRET = [group.random_scalar() for _ in range(3)]
KEYS = elgamal.public_keys(SECRET)


@pytest.mark.parametrize(("groups", "count"), [(1, 2), (3, 3), (12, 85)])
def test_honest_ballots_pass_in_their_own_context_alone(groups, count):
    secret, votes = (
        [group.random_scalar() for _ in range(groups)],
        [n % groups for n in range(count)],
    )
    ballots, randomness = one_hot.cast(secret, votes)
    proof = one_hot.prove(CONTEXT, secret, ballots, votes, randomness)
    assert len(proof) == one_hot.proof_size(count)
    keys = elgamal.public_keys(secret)
    assert one_hot.verify(CONTEXT, keys, ballots, proof).shape[:2] == (count, groups + 1)
    with pytest.raises(PeerError, match="proof is wrong"):
        one_hot.verify(b"\1" * 32, keys, ballots, proof)


def test_no_part_of_a_proof_can_change():
    ballots, randomness = one_hot.cast(SECRET, [2])
    proof = one_hot.prove(CONTEXT, SECRET, ballots, [2], randomness)
    for at in range(0, len(proof), 11):
        with pytest.raises(PeerError):
            one_hot.verify(
                CONTEXT, KEYS, ballots, proof[:at] + bytes([proof[at] ^ 1]) + proof[at + 1 :]
            )


@pytest.mark.parametrize(
    "vector", [[2, 0, 0], [1, 1, 0], [0, 0, 0], [2, -1, 0], [1, 1, -1], [2**200, 0, 0]], ids=str
)
def test_no_other_vector_passes_even_with_its_true_fold_as_the_witness(vector):
    """The zero vector passes the square's test, and those that add up to 1 pass the sum's."""
    ballot, rho = elgamal.encrypt(SECRET, vector, 5), one_hot._coefficients(CONTEXT, 3)
    for z in (sum(m * own for m, own in zip(vector, rho, strict=True)), rho[0]):
        with mock.patch.object(one_hot, "_folded_vote", return_value=z):
            proof = one_hot.prove(CONTEXT, SECRET, ballot, [0], [5])
        with pytest.raises(PeerError, match="proof is wrong"):
            one_hot.verify(CONTEXT, KEYS, ballot, proof)


def test_the_keys_owner_cannot_mend_the_square_by_another_s():
    """It knows every logarithm, so it can solve the last equation. The fourth then fails."""
    vector, rho = [2, -1, 0], one_hot._coefficients(CONTEXT, 3)
    z, square = (sum(m * own**j for m, own in zip(vector, rho, strict=True)) for j in (1, 2))
    ballot = elgamal.encrypt(SECRET, vector, 5)
    with mock.patch.object(one_hot, "_folded_vote", return_value=z):
        proof = one_hot.prove(CONTEXT, SECRET, ballot, [0], [5])
    c = one_hot._challenge(CONTEXT, ballot, proof[: one_hot._COMMITMENT_BYTES])
    (weight,) = one_hot._weights(CONTEXT, ballot, proof[: -2 * SCALAR_BYTES], 1)
    key = sum(own * x for own, x in zip(rho, SECRET, strict=True))
    s = int.from_bytes(proof[-SCALAR_BYTES:]) + weight * c * (z * z - square) * pow(key, -1, ORDER)
    mended = proof[:-SCALAR_BYTES] + group.scalar_bytes(s)
    with mock.patch.object(one_hot.secrets, "randbits", side_effect=[1, 2, 3, 0, 5]):
        one_hot.verify(CONTEXT, KEYS, ballot, mended)  # were the fourth equation left out
    with pytest.raises(PeerError, match="proof is wrong"):
        one_hot.verify(CONTEXT, KEYS, ballot, mended)


def test_the_challenge_and_the_weights_depend_on_all_that_the_prover_chooses():
    for derive in (one_hot._challenge, lambda *parts: one_hot._weights(*parts, 1)[0]):
        inputs = [(b"a", b"b", b"c"), (b"x", b"b", b"c"), (b"a", b"x", b"c"), (b"a", b"b", b"x")]
        assert len({derive(*parts) for parts in inputs}) == 4
