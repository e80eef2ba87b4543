import pickle

import numpy as np
import pytest
import tenseal.sealapi as seal
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsefed.crypto import randomness
from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.params import (
    FRESH_NOISE,
    Params,
    coefficient_params,
    needed_bits,
    rerandomising_noise,
    slot_params,
)
from sparsefed.crypto.bfv.product_sums import ProductSum, expand_to_ntt
from sparsefed.crypto.bfv.reply_decryption import SecretProduct, read_reply
from sparsefed.crypto.bfv.scheme import (
    PublicKey,
    Scheme,
    generate_keys,
    read_rows,
    scheme_for,
    write_rows,
)
from sparsefed.crypto.randomness import STATISTICAL_BITS
from sparsefed.errors import LimitError, PeerError
from tests.support.bfv import exact_noise, reply_noise, switch_up

PARAMS = {
    "two primes": coefficient_params(4096, 33, 2**21),
    "three primes": coefficient_params(8192, 45, 2**30),
    "two wide primes": coefficient_params(8192, 41, 2**21),
    "slots": slot_params(33, 128),
    "widest slots": slot_params(45, 128),
}
SOME = np.arange(0, 4096, 8)


@pytest.fixture(params=PARAMS, scope="module")
def keys(request):
    return generate_keys(PARAMS[request.param])


def reply_to_nothing(public, mask):
    """A reply whose every bit of randomness comes from the steps that make it safe."""
    zero = np.zeros(public.params.ciphertext_shape, np.uint64)
    return public.reply_coefficients([(zero[0][:, SOME], zero[1], mask)], SOME)


def test_a_reply_decrypts_to_its_mask(keys):
    secret, public = pickle.loads(pickle.dumps(keys))  # as a worker gets them
    mask = randomness.uniform(SOME.size, public.params.modulus)
    mask[:2] = 0, public.params.modulus - 1
    opened = secret.open_coefficients(reply_to_nothing(public, mask), SOME)
    np.testing.assert_array_equal(opened, mask)


def test_a_reply_is_rerandomised(keys):
    public, zero = keys[1], np.zeros(SOME.size, np.uint64)
    first, second = (
        read_reply(reply_to_nothing(public, zero), public.params, SOME.size)[1] for _ in "ab"
    )
    assert np.unique([first, second]).size > 1.99 * public.params.degree


def test_a_reply_is_flooded_over_the_whole_range(keys):
    secret, public = keys
    noise = reply_noise(secret, reply_to_nothing(public, np.zeros(SOME.size, np.uint64)), SOME)
    assert noise.min() < -0.9 and noise.max() > 0.9
    assert 0.5 < noise.std() < 0.7  # 1/√3 for uniform noise; rounding alone gives under 0.2


def test_every_reply_and_coefficient_gets_flooding_of_its_own(keys):
    secret, public = keys
    zero = np.zeros(SOME.size, np.uint64)
    noise = [reply_noise(secret, reply_to_nothing(public, zero), SOME) for _ in range(4)]
    shifted = np.roll(noise[0], 1)
    correlations = np.corrcoef([*noise, shifted]) - np.eye(5)
    assert abs(correlations).max() < 0.3  # 6.8 standard deviations; the same flooding gives 0.9


def test_the_distance_is_that_of_shifted_uniform_noise_summed_over_coefficients():
    params = coefficient_params(4096, 33, 2**13)
    noise = 2**13 * 53.5 + 21 * 8193 + 1
    assert params.flood_bits == 106 - 33 - 2
    assert params.flooding_distance(1) == noise / 2**72
    assert params.flooding_distance(2**24) == noise / 2**48


def test_a_reply_opens_as_seal_decrypts_it(keys):
    secret, public = keys
    params, everywhere = public.params, np.arange(public.params.degree)
    scheme, (values, mask) = (
        scheme_for(params),
        randomness.uniform((2, params.degree), params.modulus),
    )
    reply = public.reply_coefficients(
        [(*public.encrypt(scheme.coefficients(values)), mask)], everywhere
    )
    parts = read_reply(reply, params, params.degree)
    residues = np.stack([switch_up(part, params.primes, 64) for part in parts])
    opened = secret.open_coefficients(reply, everywhere)
    np.testing.assert_array_equal(opened, scheme.read_coefficients(secret.decrypt(residues)))
    np.testing.assert_array_equal(opened, (values + mask) % params.modulus)


@pytest.mark.parametrize("word", [0x7FFFFFFF_7FFFFFFF, 0x7FFFFFFF_80000000, 2**64 - 1])
def test_the_fft_is_exact_on_the_largest_inputs(word):
    degree = 8192
    found = SecretProduct(np.ones(degree, np.int8)).times(np.full(degree, word, np.uint64))
    assert found.tolist() == [word * (2 * at + 2 - degree) % 2**64 for at in range(degree)]


def in_ntt_form(params, coefficients):
    plaintext = scheme_for(params).polynomial(coefficients)
    return scheme_for(params).in_ntt_form(plaintext)


@pytest.mark.parametrize("kind", ["zero", "constant", "small", "few values", "short polynomial"])
@pytest.mark.parametrize("parts", [[0], [1], [0, 1]])
def test_a_degenerate_public_key_is_refused(kind, parts):
    params = PARAMS["two primes"]
    payload = generate_keys(params)[1].payload
    assert PublicKey.received(params, payload).payload == payload
    key = read_rows(payload, params.degree, 2 * params.primes).reshape(params.ciphertext_shape)
    rows = key[0]
    key[parts] = {
        "zero": 0 * rows,
        "constant": 0 * rows + 1,
        "small": rows >> 20,
        "few values": np.tile(rows[:, :512], 8),
        "short polynomial": in_ntt_form(params, np.array([0, 3, -1])),
    }[kind]
    with pytest.raises(PeerError, match="degenerate"):
        PublicKey.received(params, write_rows(np.concatenate(key), 2 * params.primes))


def test_seal_keeps_within_the_noise_that_the_bounds_assume(keys):
    secret, public = keys
    scheme, degree = scheme_for(secret.params), secret.params.degree
    plaintext = scheme.coefficients(randomness.uniform(degree, secret.params.modulus))
    fresh = seal_io.ciphertext_array(scheme.expand(secret.encrypt(plaintext)))
    assert 1 < max(map(abs, exact_noise(secret, fresh, range(40)))) <= FRESH_NOISE
    noise = exact_noise(secret, public.encrypt(plaintext), range(40))
    assert 1 < max(map(abs, noise)) <= rerandomising_noise(degree)


@given(st.sampled_from([4096, 8192]), st.integers(2, 45), st.integers(0, 60))
def test_parameters_are_secure_and_flood_forty_bits_above_the_worst_noise(degree, bits, gain):
    try:
        params = coefficient_params(degree, bits, 2**gain)
    except LimitError:
        assert needed_bits(degree, bits, 2**gain) > {4096: 106, 8192: 180}[degree]
        return
    assert sum(p.bit_length() for p in params.key_primes) <= {4096: 106, 8192: 214}[degree]
    worst = 2**gain * (21.5 + 32) + 21 * (2 * degree + 1)
    assert 2**params.flood_bits >= worst * 2**40 and STATISTICAL_BITS >= 40
    assert params.reply_bits[1] <= 64
    assert params.q.bit_length() in (106, 119, 180)  # all the room that so many primes have
    data_level = scheme_for(params).context.first_context_data().parms().coeff_modulus()
    assert tuple(prime.value() for prime in data_level) == params.primes


def test_a_modulus_past_the_guidelines_is_refused_though_seal_takes_it():
    primes = tuple(prime.value() for prime in seal.CoeffModulus.Create(4096, [53, 54]))
    with pytest.raises(LimitError, match="128-bit"):
        Scheme(Params(4096, primes, (), 2**30))


def test_insecure_parameters_are_refused():
    primes = coefficient_params(8192, 45, 2**30).primes
    with pytest.raises(LimitError, match="secur"):
        Scheme(Params(4096, primes, (), 2**30))


def test_slots_multiply_one_by_one():
    params = PARAMS["slots"]
    (secret, public), scheme = generate_keys(params), scheme_for(params)
    left, right, mask = randomness.uniform((3, params.degree), params.modulus)
    total = ProductSum(params)
    ciphertext = expand_to_ntt(params, secret.encrypt(scheme.slots(left)))
    for values in (right, 0 * right, right):
        total.add(ciphertext, scheme.slots_in_ntt_form(values))
    expected = (2 * left.astype(object) * right + mask) % params.modulus
    opened = secret.open_slots(public.reply_slots(total.finish(), mask))
    assert opened.tolist() == expected.tolist()


def test_a_long_sum_of_the_largest_residues_does_not_overflow():
    params = coefficient_params(8192, 45, 2**87)
    assert {prime.bit_length() for prime in params.primes} == {60}
    minus_one = np.repeat(np.array(params.primes, np.uint64)[:, None] - 1, params.degree, axis=1)
    total = ProductSum(params)
    for _ in range(600):
        total.add(np.stack([minus_one] * 2), minus_one)
    residues = total.finish()
    assert (residues[:, :, 0] == 600).all() and not residues[:, :, 1:].any()


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.binary(min_size=1, max_size=16), st.integers(-1, 1))
def test_damaged_bytes_are_refused_or_are_just_another_ciphertext(keys, at, junk, growth):
    secret, public = keys
    params, scheme = secret.params, scheme_for(secret.params)
    zero = np.zeros(SOME.size, np.uint64)
    for payload, read in [
        (secret.encrypt(scheme.coefficients(zero)), scheme.expand),
        (public.payload, lambda payload: PublicKey.received(params, payload)),
        (reply_to_nothing(public, zero), lambda payload: secret.open_coefficients(payload, SOME)),
    ]:
        start = at % len(payload)
        damaged = (payload[:start] + junk + payload[start:])[: len(payload) + growth]
        try:
            read(damaged)
        except PeerError:
            continue
        assert growth == 0


def test_a_residue_past_its_prime_never_reaches_seal(monkeypatch):
    params = PARAMS["two primes"]
    monkeypatch.setattr(seal_io, "load", lambda *_: pytest.fail("SEAL was asked to load it"))
    with pytest.raises(PeerError, match="out of range"):
        scheme_for(params).expand(b"\xff" * params.seeded_size())


def test_a_secret_key_does_not_show_in_text(keys):
    assert len(repr(keys[0])) < 300
