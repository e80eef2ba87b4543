from unittest import mock

import numpy as np
import pytest
from scipy import sparse

from sparsefed.crypto.curve import elgamal, group
from sparsefed.errors import DataError

KEYS = [1234567, 7654321]


def encrypted(counts):
    return elgamal.encrypt(KEYS, [count + elgamal.OFFSET for count in counts], 99)


def test_every_count_within_reach_is_read():
    counts = [[count, 200 - count] for count in range(-50, 251)]
    sums = b"".join(map(encrypted, counts))
    assert elgamal.decrypt_sums(KEYS, sums, -50, 250).tolist() == counts


def test_a_senseless_sum_reads_as_zeros_after_the_same_calls_and_spoils_no_other():
    def read(sums):
        with mock.patch.object(group, "lib", wraps=group.lib) as library:
            counts = elgamal.decrypt_sums(KEYS, sums + encrypted([3, 4]), -50, 250).tolist()
        return counts, [name for name, *_ in library.mock_calls]

    read(b"")  # builds the table
    counts, calls = read(encrypted([1, 2]))
    assert counts == [[1, 2], [3, 4]] and calls.count("secp256k1_ecdh") == 4
    assert "secp256k1_ec_pubkey_tweak_mul" not in calls  # its time depends on the key
    infinity, off_the_curve = elgamal.encrypt(KEYS, [0, 0], 99), bytes(3 * group.POINT_BYTES)
    for sums in (encrypted([251, 5]), encrypted([5, -51]), infinity, off_the_curve):
        assert read(sums) == ([[0, 0], [3, 4]], calls)


@pytest.mark.parametrize("count", [3, 1100], ids=["directly", "by table"])
def test_noisy_sums_are_right_for_points_that_cancel_and_for_none_at_all(count):
    logs, masks = [5, -5, 9], [1, 256, *(group.random_scalar() for _ in range(count - 2))]
    chosen = np.resize([[1, 1, 0], [0, 0, 0], [1, 0, 1]], (count, 3))
    points = group.written(group.base_times(logs), group.WIDE_POINT_BYTES)
    noise, key = np.arange(count) % 5 - 1, elgamal.public_keys([7])
    sums = elgamal.noisy_sums(key, masks, points, sparse.csr_matrix(chosen), noise)
    plain = (chosen @ logs + noise).tolist()
    expected = [7 * mask + value + elgamal.OFFSET for mask, value in zip(masks, plain, strict=True)]
    assert sums.tobytes() == elgamal.public_keys(expected)


def test_a_damaged_ballot_gives_an_error_and_no_sum():
    points = group.written(group.base_times([5, 6]), group.WIDE_POINT_BYTES)
    points[1, 40] ^= 1
    with pytest.raises(DataError, match="damaged"):
        elgamal.noisy_sums(None, [7], points, sparse.csr_matrix([[1, 1]]), None)
