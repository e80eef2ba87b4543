import contextlib
import math
import secrets

import gmpy2
import pytest
from gmpy2 import mpz
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.crypto.paillier.scheme import Encryptor, PublicKey, Rerandomiser, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.errors import PeerError, SecretCheckError
from tests.support.paillier import dump, integers, recorded_exponents, weighted_sums

BITS = 512
TABLE_BYTES = 1 << 16
KEY = SecretKey.generate(KeySize(BITS))
PUBLIC = KEY.public
ENCRYPTOR = Encryptor.plan(KEY, 100, TABLE_BYTES)
FULL_KEY = SecretKey.generate(KeySize(BITS, subgroup=False))
BOTH_KEYS = pytest.mark.parametrize("key", [KEY, FULL_KEY], ids=["subgroup", "full group"])


def key_bytes(n, h):
    return int(n).to_bytes(BITS // 8, "little") + int(h).to_bytes(BITS // 8, "little")


def by_phe(key, ciphertexts):
    return [key.private.raw_decrypt(int(each)) for each in integers(ciphertexts, key.public)]


def test_a_full_group_key_has_the_form_that_short_exponents_need():
    p, q = FULL_KEY.private.p, FULL_KEY.private.q
    assert (p * q).bit_length() == BITS
    assert p % 4 == q % 4 == 3
    assert math.gcd(p - 1, q - 1) == 2
    assert gmpy2.legendre(FULL_KEY.public.h, p) == gmpy2.legendre(FULL_KEY.public.h, q) == -1


def test_a_subgroup_key_hides_a_base_of_order_a_times_b():
    for key in (SecretKey.generate(KeySize(BITS)) for _ in range(20)):  # p and q in either order
        (p, a), (q, b) = ((factor.prime, factor.order) for factor in key.factors)
        n, h = key.public.n, key.public.h
        assert (p, q) == (key.private.p, key.private.q) and n.bit_length() == BITS
        assert p % 4 == q % 4 == 3 and math.gcd(p - 1, q - 1) == 2
        for prime, order in ((p, a), (q, b)):
            assert gmpy2.is_prime(order) and order.bit_length() == key.public.size.exponent_bits
            assert (prime - 1) % order == 0 != (n - 1) % order
            assert pow(h, order, prime) == 1 != h % prime


def test_no_secret_shows_in_text():
    for factor in KEY.factors:
        text = repr(ENCRYPTOR) + repr(factor)
        assert str(factor.prime) not in text and str(factor.order) not in text


def test_the_subgroup_grows_with_the_keys_strength():
    sizes = [KeySize(bits).exponent_bits for bits in (512, 2048, 3072, 4096, 6144, 8192)]
    assert sizes == [112, 224, 256, 304, 352, 400]


@pytest.mark.parametrize("subgroup", [True, False])
def test_phe_reads_ciphertexts_and_replies_at_the_default_size(path, subgroup):
    key = SecretKey.generate(KeySize(3072, subgroup))
    plaintext = secrets.randbits(3070)
    fresh = Encryptor.plan(key, 1, TABLE_BYTES).encrypt_all([plaintext])
    both = fresh + Rerandomiser.plan(key.public, 1, 1, TABLE_BYTES).replies(fresh, [5])
    assert key.decrypt(both, 3071) == by_phe(key, both) == [plaintext, plaintext + 5]


@BOTH_KEYS
@pytest.mark.parametrize("bits", [1, 50, 127, 128, 255, 256, 511])
def test_every_way_to_decrypt_agrees_with_phe(path, key, bits):
    """Several plaintexts share one prime up to 127 bits, one has it up to 255, and then both."""
    plaintexts = [2**bits - 1, 0, *(secrets.randbits(bits) for _ in range(9)), 2**bits - 1]
    fresh = Encryptor.plan(key, 12, TABLE_BYTES).encrypt_all(plaintexts)
    rerandomiser = Rerandomiser.plan(key.public, 1, 12, TABLE_BYTES)
    negated = weighted_sums(fresh, [[(place, -1)] for place in range(12)], key.public)
    replies = rerandomiser.replies(negated, [2 * plaintext for plaintext in plaintexts])
    for ciphertexts in (fresh, replies):
        assert key.decrypt(ciphertexts, bits) == by_phe(key, ciphertexts) == plaintexts


@pytest.mark.parametrize("bits", [50, 255, 511])
def test_phes_own_ciphertexts_open_in_the_full_group_and_are_refused_in_a_subgroup(path, bits):
    def from_phe(key):
        ciphertexts = [key.private.public_key.raw_encrypt(m) for m in (7, 8)]
        return key.decrypt(dump(ciphertexts, key.public), bits)

    assert from_phe(FULL_KEY) == [7, 8]
    with pytest.raises(SecretCheckError, match="invalid"):
        from_phe(KEY)


@pytest.mark.parametrize("bits", [50, 200, 300])
def test_a_plaintext_past_its_bound_is_refused(path, bits):
    with pytest.raises(PeerError, match="out of range"):
        KEY.decrypt(ENCRYPTOR.encrypt_all([2**bits]), bits)


def test_encryption_is_randomised(path):
    assert len(set(integers(ENCRYPTOR.encrypt_all([7] * 20), PUBLIC))) == 20


@given(st.lists(st.tuples(st.integers(-(2**30), 2**30), st.integers(-300, 300)), max_size=12))
def test_a_reply_holds_the_weighted_sum_plus_the_mask(path, summands):
    ciphertexts = ENCRYPTOR.encrypt_all([value for value, _ in summands])
    total = weighted_sums(ciphertexts, [list(enumerate(w for _, w in summands))], PUBLIC)
    reply = Rerandomiser.plan(PUBLIC, 3600, 50, TABLE_BYTES).replies(total, [2**50])
    assert KEY.decrypt(reply, 51) == [2**50 + sum(value * weight for value, weight in summands)]


@BOTH_KEYS
@pytest.mark.parametrize("weight_sum", [1, 2**21, 2**200, 2**400])
def test_the_fresh_exponent_drowns_what_the_owner_can_compute(path, key, weight_sum):
    public = key.public
    with recorded_exponents() as drawn:
        Encryptor.plan(key, 32, TABLE_BYTES).encrypt_all([0] * 32)
    exponents = [exponent for _, exponent in drawn]
    own = max(exponents)
    assert own.bit_length() >= public.size.exponent_bits - 1
    assert len(set(exponents)) == (64 if public.size.subgroup else 32)

    rerandomiser = Rerandomiser.plan(public, weight_sum, 32, TABLE_BYTES)
    with recorded_exponents() as drawn:
        replies = integers(rerandomiser.replies(dump([1] * 32, public), [0] * 32), public)
    exponents = [exponent for _, exponent in drawn]
    assert replies == [pow(public.base, exponent, public.n_square) for exponent in exponents]
    order = math.prod(factor.order for factor in key.factors)
    hidden = order if public.size.subgroup else min(own * weight_sum, order)
    assert 2 * max(exponents) >= hidden << 80


@pytest.mark.parametrize("modulo_p", [1, -1])
def test_a_base_of_small_order_modulo_one_factor_is_refused(modulo_p):
    """Modulo that factor, re-randomising would then leave a reply's randomness as it was."""
    p, q = KEY.private.p, KEY.private.q
    h = KEY.private.crt(modulo_p % p, modulo_p * 4 % q)
    assert gmpy2.jacobi(h, PUBLIC.n) == 1
    with pytest.raises(PeerError, match="Paillier key"):
        PublicKey.from_bytes(key_bytes(PUBLIC.n, h), KeySize(BITS))


def test_a_public_key_survives_the_wire():
    assert PublicKey.from_bytes(memoryview(PUBLIC.to_bytes()), KeySize(BITS)) == PUBLIC


def prime_1_mod_4_after(start):
    prime = gmpy2.next_prime(start)
    return prime if prime % 4 == 1 else prime_1_mod_4_after(prime)


@pytest.mark.parametrize(
    "data",
    [
        PUBLIC.to_bytes()[:-1],
        key_bytes(KEY.private.p, 4),
        key_bytes(PUBLIC.n + 1, 4),
        key_bytes(PUBLIC.n // 20 * 20 + 5, 4),
        key_bytes(KEY.private.p**2, 4),
        key_bytes(prime_1_mod_4_after(PUBLIC.n), 4),
        key_bytes(PUBLIC.n, 1),
        key_bytes(PUBLIC.n, PUBLIC.n - 1),
        key_bytes(PUBLIC.n, KEY.private.p),
    ],
    ids=["cut", "short", "even", "smooth", "square", "prime", "h=1", "h=-1", "h=p"],
)
def test_a_broken_key_is_refused(data):
    with pytest.raises(PeerError, match="Paillier key"):
        PublicKey.from_bytes(data, KeySize(BITS))


@pytest.mark.parametrize(
    "bad", [0, KEY.private.p, PUBLIC.n, PUBLIC.n_square + 1], ids=["0", "p", "n", "n²+1"]
)
def test_one_bad_ciphertext_among_good_ones_is_refused(bad):
    good = ENCRYPTOR.encrypt_all([1, 2])
    PUBLIC.check(good)
    mixed = good[:SIZE] + dump([mpz(bad)], PUBLIC) + good[SIZE:]
    for refusing in (PUBLIC.check, lambda data: KEY.decrypt(data, 2)):
        with pytest.raises(PeerError, match="invalid Paillier ciphertext") as caught:
            refusing(mixed)
        assert not isinstance(caught.value, SecretCheckError)  # no secret took part


SIZE = KeySize(BITS).ciphertext_bytes
ANY_BYTES = st.binary(max_size=3 * SIZE) | st.binary(min_size=SIZE, max_size=SIZE)


@given(ANY_BYTES)
def test_any_bytes_are_a_key_or_a_peer_error(data):
    with contextlib.suppress(PeerError):
        assert PublicKey.from_bytes(data, KeySize(BITS)).to_bytes() == data


@given(ANY_BYTES, st.sampled_from([100, 255, 511]))
def test_any_bytes_are_ciphertexts_or_a_peer_error(path, data, bits):
    with contextlib.suppress(PeerError):
        PUBLIC.check(data)
        assert dump(integers(data, PUBLIC), PUBLIC) == data
        assert all(0 <= plaintext < 2**bits for plaintext in KEY.decrypt(data, bits))
