"""The windows into which Π_ins cuts each row: their shape, their products, and their cost."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from sparsefed.compute.store import Shared, held
from sparsefed.crypto.bfv import coefficient_packing
from sparsefed.crypto.bfv.params import SLOT_DEGREE, Params, prime_modulus_params
from sparsefed.crypto.bfv.product_sums import ProductSum, expand_to_ntt
from sparsefed.crypto.bfv.reply_decryption import decrypt_lwe, extract
from sparsefed.crypto.bfv.scheme import PublicKey, generate_keys, scheme_for
from sparsefed.protocols.base import values_size
from sparsefed.protocols.cost import bfv_costs
from sparsefed.protocols.cost.counts import Call, Counts, Operation, Work, operation
from sparsefed.protocols.spec import ProductSpec
from sparsefed.protocols.steps import bfv_steps, diagonal, locations
from sparsefed.spans import ceil_div, chunks, spans

ROWS_PER_MESSAGE = 16
# What a window costs each epoch, in products: expanding a ciphertext, and sending a reply.
EXPANSION_COST, REPLY_COST = 2, 8


@dataclass(frozen=True)
class Window:
    """l_w factors by m_w links, for a row with ``links`` links."""

    height: int
    width: int
    links: int
    factors: int

    @property
    def link_spans(self) -> list[range]:
        return spans(self.links, self.width)

    @property
    def factor_spans(self) -> list[range]:
        return spans(self.factors, self.height)

    def cost(self) -> int:
        ciphertexts, replies = ceil_div(self.links, self.width), ceil_div(self.factors, self.height)
        return ciphertexts * (EXPANSION_COST + replies) + replies * REPLY_COST


@cache
def choose_window(links: int, factors: int) -> Window:
    heights = range(min(factors, SLOT_DEGREE), 0, -1)
    options = (Window(h, min(links, SLOT_DEGREE // h), links, factors) for h in heights)
    return min(options, key=Window.cost)


def params_for(spec: ProductSpec) -> Params:
    """BFV parameters for a row, whose plaintexts hold a value of X for each link and factor."""
    links = min(spec.users, spec.max_row_sum)
    return prime_modulus_params(spec.ring_bits, links * spec.factors * spec.max_value)


def row_groups(offsets: np.ndarray, factors: int) -> list[list[tuple[int, Window]]]:
    """The rows that have links, with their windows, in the groups that travel together."""
    lengths = np.diff(offsets)
    rows = [(row, choose_window(n, factors)) for row, n in enumerate(lengths.tolist()) if n]
    return chunks(rows, ROWS_PER_MESSAGE)


def multiply_rows(
    key: PublicKey, weights: Shared, rows: list[tuple[int, Window, np.ndarray]]
) -> tuple[bytes, np.ndarray]:
    """Replies and masks for rows, each given as its first ciphertext, window and friends' X."""
    params, scheme = key.params, scheme_for(key.params)
    replies, masks = [], []
    for first, window, friends in rows:
        stored = range(first, first + len(window.link_spans))
        ciphertexts = [expand_to_ntt(params, weights.row(at).data) for at in stored]
        padded = np.pad(friends, ((0, -window.links % window.width), (0, 0))).T
        for span in window.factor_spans:
            total = ProductSum(params)
            blocks = np.hsplit(padded[span.start : span.stop], len(ciphertexts))
            for ciphertext, block in zip(ciphertexts, blocks, strict=True):
                plaintext = scheme.polynomial(coefficient_packing.pack_matrix(block))
                total.add(ciphertext, scheme.in_ntt_form(plaintext))
            positions = coefficient_packing.result_positions(len(span), window.width)
            reply, mask = bfv_steps.masked_coefficients(key, total.finish(), positions)
            replies.append(reply)
            masks.append(mask)
    return b"".join(replies), np.concatenate(masks).reshape(len(rows), -1)


def decrypt_rows(
    params: Params, secret: np.ndarray, windows: list[Window], payload: bytes
) -> np.ndarray:
    rest, values = memoryview(payload), []
    for window in windows:
        for span in window.factor_spans:
            size = params.reply_size(len(span))
            positions = coefficient_packing.result_positions(len(span), window.width)
            extracted = extract(params, rest[:size], positions)
            values.append(decrypt_lwe(secret, *extracted, params.modulus))
            rest = rest[size:]
    return np.concatenate(values).reshape(len(windows), -1)


def _probe_row(params: Params, factors: int) -> Call:
    """A whole epoch's work for a row that fits one window."""
    secret, public = generate_keys(params)
    window = choose_window(1, factors)
    weights = secret.encrypt(scheme_for(params).coefficients(np.ones(1, np.uint64)))
    shared = held(np.frombuffer(weights, np.uint8)[None])
    rows, vector = [(0, window, np.ones((1, factors), np.int64))], secret.vector
    return lambda: decrypt_rows(params, vector, [window], multiply_rows(public, shared, rows)[0])


@operation("BFV encrypt")
def _encrypt(params: Params) -> Call:
    secret = generate_keys(params)[0]
    return lambda: bfv_steps.encrypt_coefficients(secret, np.ones((1, 1), np.uint64))


def count(spec: ProductSpec, row_lengths: np.ndarray) -> Counts:
    """The cost of the layout `paper`, for rows with so many links."""
    params = params_for(spec)
    windows = [choose_window(int(links), spec.factors) for links in row_lengths if links]
    ciphertexts = sum(len(window.link_spans) for window in windows)
    multiplications = sum(len(w.link_spans) * len(w.factor_spans) for w in windows)
    replies = [params.reply_size(len(span)) for window in windows for span in window.factor_spans]
    stored = ciphertexts * params.seeded_size()
    sent = params.public_key_size + locations.locations_size(spec.users, int(row_lengths.sum()))
    setup = Work(0, sent + stored, {_encrypt(params): ciphertexts})
    distance = params.flooding_distance(spec.factors)
    row = Operation("BFV window, reply and LWE", _probe_row, (params, spec.factors), 1, distance)
    operations: dict[Operation, float] = {
        row: len(replies),
        bfv_costs.plaintext_to_ntt(params): multiplications - len(replies),
        bfv_costs.product(params): multiplications - len(replies),
    }
    once, each = diagonal.count(spec)
    epoch = Work(sum(replies) + values_size(spec.users, 2), 0, operations) + each
    return Counts(setup + once, epoch, bfv_steps.memory_for(spec, stored))
