"""Weighted sums under encryption, which are products of powers, as chains for the lanes.

A row's chain follows Straus's method. The weights are cut into windows of a few bits. From the
highest window down, the chain multiplies in a small power of each ciphertext whose weight is not
zero there, and then squares. So a link whose weight is a power of two costs one product.
"""

import numpy as np

from sparsefed.crypto.paillier.arithmetic import WeightedRows
from sparsefed.crypto.paillier.lanes.modulus import MAX_WINDOW_BITS, SquareModulus
from sparsefed.crypto.paillier.lanes.montgomery import SQUARE
from sparsefed.crypto.paillier.powers import binary_digits
from sparsefed.spans import ceil_div, chunks

# These bound the memory for long weights: the bits that are made into chains at once, and the
# table of small powers, which takes up to 31 MB at the default key size.
BITS_PER_BATCH, MAX_SMALL_POWERS = 1 << 21, 1 << 15


def weighted_sums(modulus: SquareModulus, values: np.ndarray, rows: WeightedRows) -> np.ndarray:
    """For each row, the product of its values, each raised to its weight."""
    count = len(rows.starts) - 1
    entry_rows = np.repeat(np.arange(count), np.diff(rows.starts))
    # A row's negative weights make a product of their own, by which the other is then divided.
    entry_chains = entry_rows + count * (rows.weights < 0)
    products, exponents = np.tile(modulus.one, (2 * count, 1)), abs(rows.weights)
    length = int(exponents.max(initial=1)).bit_length()
    entries = np.flatnonzero(exponents)
    by_column = entries[np.argsort(rows.columns[entries])]  # so that a batch has few ciphertexts
    for batch in chunks(by_column, ceil_div(BITS_PER_BATCH, length)):
        binary = _binary(exponents[batch], length)
        chains, results = _products(
            modulus, values, rows.columns[batch], binary, entry_chains[batch]
        )
        products[chains] = modulus.multiply(products[chains], results)
    sums, divisors = np.split(products, 2)
    divided = np.unique(entry_rows[rows.weights < 0])
    sums[divided] = modulus.multiply(sums[divided], modulus.invert(divisors[divided]))
    return sums


def _products(
    modulus: SquareModulus,
    values: np.ndarray,
    columns: np.ndarray,
    binary: np.ndarray,
    entry_chains: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The chains of these entries, and the product of each one's powers."""
    used, places = np.unique(columns, return_inverse=True)
    bits = _window_bits(used.size, len(binary), int(np.count_nonzero(binary)))
    windows = _windows(binary, bits)
    entries, heights = np.nonzero(windows)
    if bits == 1:
        table, factors = values, columns[entries]
    else:
        table = modulus.small_powers(values[used], bits)
        factors = windows[entries, heights].astype(np.int64) * used.size + places[entries]
    chains, steps, starts = _chains(entry_chains[entries], heights * bits, factors)
    return chains, modulus.chains(table, steps, starts)


def _binary(exponents: np.ndarray, length: int) -> np.ndarray:
    """A row of `length` bits for each exponent, the lowest first."""
    if exponents.dtype == object:
        return binary_digits(exponents.tolist(), length)
    octets = exponents.astype("<i8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=length, bitorder="little")


def _window_bits(bases: int, exponents: int, ones: int) -> int:
    """The width of window that needs the fewest products, for exponents with so many bits set."""

    def products(bits: int) -> float:
        # Random bits are twice as many as their ones, and a few of their windows are zero.
        windows = 2 * ones / bits * (1 - 0.5**bits)
        return bases * (2**bits - 2) + max(windows, exponents)

    wider = [bits for bits in range(2, MAX_WINDOW_BITS + 1) if bases << bits <= MAX_SMALL_POWERS]
    return min([1, *wider], key=products)


def _windows(binary: np.ndarray, bits: int) -> np.ndarray:
    """Rows of bits, read as rows of numbers of so many bits."""
    windows = np.zeros((len(binary), ceil_div(binary.shape[1], bits)), np.uint8)
    for bit in range(bits):
        part = binary[:, bit::bits]
        windows[:, : part.shape[1]] |= part << bit
    return windows


def _chains(
    owners: np.ndarray, squarings: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Arrange factors into chains: the chains' numbers, all their steps, and where each starts.

    Each factor has the chain that owns it, and the number of squarings that must follow it there.
    """
    order = np.lexsort((-squarings, owners))
    owners, squarings, factors = owners[order], squarings[order], factors[order]
    chains, firsts = np.unique(owners, return_index=True)
    left_to_the_next = np.append(squarings[1:], 0)
    left_to_the_next[firsts[1:] - 1] = 0  # a chain's last factor is followed by all of its own
    lengths = 1 + squarings - left_to_the_next
    positions = np.cumsum(lengths) - lengths
    steps = np.full(lengths.sum(), SQUARE)
    steps[positions] = factors
    return chains, steps, np.append(positions[firsts], steps.size)
