"""What the owner of a BFV key can compute from a ciphertext, beyond its message."""

from math import prod

import numpy as np

from sparsefed.crypto.bfv.reply_decryption import SecretProduct, read_reply
from sparsefed.protocols.steps import bfv_steps


def compose(residues, primes):
    """The integers nearest to zero that have these residues, one for each column."""
    q = prod(primes)
    summands = zip(residues.astype(object), primes, strict=True)
    total = sum(row * (q // p * pow(q // p, -1, p)) for row, p in summands)
    return ((total + q // 2) % q - q // 2).tolist()


def switch_up(fractions, primes, bits):
    """The residues of ⌊q·fraction/2^bits⌋."""
    whole = fractions.astype(object) * prod(primes) >> bits
    return np.array([whole % prime for prime in primes], np.uint64)


def exact_noise(key, residues, positions):
    """The noise of some coefficients of a ciphertext, in units of 1/q."""
    params = key.params
    secret = key.vector.astype(object)
    first, second = (np.array(compose(part, params.primes), object) for part in residues)
    noise = []
    for at in positions:
        rotated = np.r_[second[at::-1], -second[:at:-1]]
        scaled = (first[at] + rotated @ secret) * params.modulus
        noise.append(((scaled + params.q // 2) % params.q - params.q // 2) / params.modulus)
    return noise


def reply_noise(key, reply, positions):
    """The noise in a reply's results, as a share of the flooding's amplitude."""
    params = key.params
    first, second = read_reply(reply, params, positions.size)
    phases = first + SecretProduct(key.vector).times(second)[positions]
    offsets = (phases * np.uint64(params.modulus)).view(np.int64) / 2**64 / params.modulus
    return offsets * params.q / 2**params.flood_bits


def record_keys(monkeypatch):
    """A list that gets every secret key made from now on."""
    keys, generate = [], bfv_steps.generate_keys

    def recording(params):
        secret, public = generate(params)
        keys.append(secret)
        return secret, public

    monkeypatch.setattr(bfv_steps, "generate_keys", recording)
    return keys
