"""Decrypting a reply, which was switched down to a power of two that SEAL cannot work in.

All coefficients come by one polynomial product, and single ones as LWE ciphertexts, as the paper
has it. Values here are fractions of 2^64, so that arithmetic modulo 1 is plain wrapping.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsefed.crypto import ring
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.ring import Bytes


def read_reply(payload: Bytes, params: Params, results: int) -> tuple[np.ndarray, np.ndarray]:
    """A reply's first polynomial at the results, and its second."""
    first_bits, second_bits = params.reply_bits
    view, split = memoryview(payload), ring.packed_size(results, first_bits)
    first = ring.unpack(view[:split], results, first_bits)
    second = ring.unpack(view[split:], params.degree, second_bits)
    return first << np.uint64(64 - first_bits), second << np.uint64(64 - second_bits)


def messages(phases: np.ndarray, modulus: int) -> np.ndarray:
    """The residues m for which m/modulus is nearest to each phase."""
    nearest = np.rint(phases.view(np.int64) * (modulus / 2**64))
    return ring.reduce(nearest.astype(np.int64), modulus)


class SecretProduct:
    """Exact products with the secret polynomial, modulo x^N + 1, by a floating-point FFT.

    The other factor is cut into 32-bit halves. A half's product is below 2^44, where the FFT's
    error stays under 1/2, so rounding gives the very integers.
    """

    def __init__(self, secret: np.ndarray) -> None:
        # Modulo x^(N/2) − i the upper coefficients are imaginary parts; the twist makes it cyclic.
        self._twist = np.exp(1j * np.pi * np.arange(secret.size // 2) / secret.size)
        self._untwist = self._twist.conj()
        self._secret = self._spectra(secret[None])

    def _spectra(self, rows: np.ndarray) -> np.ndarray:
        folded = np.empty((len(rows), self._twist.size), complex)
        folded.real, folded.imag = rows[:, : self._twist.size], rows[:, self._twist.size :]
        folded *= self._twist
        return np.fft.fft(folded, out=folded)

    def times(self, polynomial: np.ndarray) -> np.ndarray:
        # Adding 2^31, and taking it from the low half alone, leaves two signed halves.
        halves = (polynomial + np.uint64(1 << 31)).view("<i4").reshape(-1, 2).T
        halves[0] ^= np.int32(-(1 << 31))
        spectra = self._spectra(halves)
        spectra *= self._secret
        folded = np.fft.ifft(spectra, out=spectra)
        folded *= self._untwist
        low, high = np.rint(folded.view(float)).astype(np.int64)
        return (low + (high << 32)).reshape(-1, 2).T.reshape(-1).view(np.uint64)


def extract(params: Params, reply: Bytes, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One LWE ciphertext (b, a) for each position: b + ⟨a, s⟩ is that coefficient's phase."""
    first, second = read_reply(reply, params, positions.size)
    # Coefficient i of c1·s is Σ c1[i − j]·s[j], with a minus sign where i − j wraps.
    rotations = sliding_window_view(np.concatenate([second[::-1], -second[::-1]]), params.degree)
    return first, rotations[params.degree - 1 - positions]


def decrypt_lwe(secret: np.ndarray, b: np.ndarray, a: np.ndarray, modulus: int) -> np.ndarray:
    """The messages in the LWE ciphertexts that ``extract`` gave."""
    return messages(b + a @ secret.astype(np.int64).view(np.uint64), modulus)
