"""A run of a Paillier protocol, seen with the rating party's key."""

from unittest import mock

from sparsefed.crypto.paillier.powers import FixedBase
from sparsefed.crypto.paillier.scheme import SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from tests.support.protocols import TEST_PAILLIER_BITS, check_exact

KEY = SecretKey.generate(KeySize(TEST_PAILLIER_BITS))
PUBLIC = KEY.public
ORDER = KEY.factors[0].order * KEY.factors[1].order


def run_with_known_key(terms, matrix, values=None, **options):
    with mock.patch.object(SecretKey, "generate", return_value=KEY):
        return check_exact(terms, matrix, values, **options)


def exponents_drawn(terms, matrix):
    """The random exponents of the rating party's ciphertexts, and those of the replies."""
    own, fresh, power = [], [], FixedBase.power

    def recording(table, exponent):
        (fresh if table._modulus == PUBLIC.n_square else own).append(exponent)
        return power(table, exponent)

    with mock.patch.object(FixedBase, "power", recording):
        run_with_known_key(terms, matrix)
    return own, fresh


def decrypt(ciphertext):
    return KEY.private.raw_decrypt(int(ciphertext))


def randomness_of(ciphertext):
    """All that a ciphertext holds besides its plaintext. Adding a mask does not change it."""
    return ciphertext % PUBLIC.n
