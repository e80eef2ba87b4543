"""Private information retrieval on BFV: MulPIR, and SealPIR for the baseline.

A query is one seeded ciphertext with two non-zero coefficients, for a row and a column. The server
expands it into a selector for each row and column, and multiplies the grid by the row selectors.
MulPIR then picks the column by ciphertext products; SealPIR treats the columns' ciphertexts as a
second database.

Replies are not flooded, so they can show the client more than it asked for. They are a function of
its own query and of the database, which must therefore be something that it may see whole.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import tenseal.sealapi as seal

from sparsefed.crypto import ring
from sparsefed.crypto.bfv import rns, seal_io
from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.crypto.pir.keys import generate_keys, load_keys
from sparsefed.crypto.pir.plan import PLAIN_MODULUS, PirPlan
from sparsefed.crypto.ring import Bytes
from sparsefed.errors import PeerError
from sparsefed.spans import chunks


class Client:
    """The side that fetches a cell of the database without showing which."""

    def __init__(self, plan: PirPlan) -> None:
        plan.check()
        self.plan = plan
        self.secret, self.keys = generate_keys(plan)

    def query(self, cell: int) -> bytes:
        plan = self.plan
        if not 0 <= cell < plan.cells:
            raise IndexError("no such cell")
        column, row = divmod(cell, plan.height)
        coefficients = np.zeros(plan.selectors, np.int64)
        undo_doubling = pow(2, -len(plan.galois_elements), PLAIN_MODULUS)
        coefficients[[row, plan.height + column]] = undo_doubling
        return self.secret.encrypt(scheme_for(plan.params).polynomial(coefficients))

    def extract(self, reply: Bytes) -> bytes:
        """The cell that a reply holds."""
        plan = self.plan
        if len(reply) != plan.reply_bytes:
            raise PeerError("The other party sent a PIR reply of the wrong size.")
        planes = chunks(reply, plan.reply_bytes // plan.planes)
        return b"".join(map(self._extract_plane, planes))[: plan.cell_bytes]

    def _extract_plane(self, reply: Bytes) -> bytes:
        size = self.plan.switched_bytes
        content = b"".join(map(self._decrypt, chunks(reply, size)))
        return content if self.plan.variant.multiplies else self._decrypt(content[:size])

    def _decrypt(self, switched: Bytes) -> bytes:
        coefficients = self.secret.open_coefficients(switched, np.arange(self.plan.variant.degree))
        return (coefficients - np.uint64(1)).astype("<u2").tobytes()


class Server:
    """The side that holds the database."""

    def __init__(self, plan: PirPlan, keys: Bytes) -> None:
        plan.check()
        self.plan = plan
        self._scheme = scheme_for(plan.params)
        self._evaluator = self._scheme.evaluator
        self._galois_keys, self._relin_keys = load_keys(plan, keys)

    def answer(self, queries: Sequence[Bytes], cell: Callable[[int], Bytes]) -> list[bytes]:
        """A reply for each query. ``cell`` gives a cell's bytes, and is read once for all."""
        try:
            return [
                b"".join(switch_down(self.plan, ciphertext) for ciphertext in reply)
                for reply in self.evaluate(queries, cell)
            ]
        except RuntimeError:  # SEAL refuses a result that is no longer an encryption
            raise PeerError("The other party sent a degenerate PIR query.") from None

    def evaluate(self, queries: Sequence[Bytes], cell: Callable[[int], Bytes]) -> list[list[Any]]:
        """Each query's result, as ciphertexts at the full modulus."""
        plan = self.plan
        selectors = [self.selectors(query) for query in queries]
        results: list[list[Any]] = [[] for _ in queries]
        for column in range(plan.width):
            cells = range(column * plan.height, min((column + 1) * plan.height, plan.cells))
            chosen_rows = self.choose_row(selectors, map(cell, cells))
            for result, own, planes in zip(results, selectors, chosen_rows, strict=True):
                self.add_column(result, own[plan.height + column], planes)
        for ciphertext in chain.from_iterable(results):
            if plan.variant.multiplies:
                self._evaluator.relinearize_inplace(ciphertext, self._relin_keys)
            else:
                self._evaluator.transform_from_ntt_inplace(ciphertext)
        return results

    def expand(self, query: Bytes) -> list[Any]:
        """One ciphertext for each of the query's coefficients, as a constant polynomial."""
        evaluator, plan = self._evaluator, self.plan
        selectors = [self._scheme.expand(query)]
        for level, element in enumerate(plan.galois_elements):
            # x^(N-k) is -x^-k. The sign goes into the subtraction, where it costs no noise.
            shift = seal.Plaintext(f"1x^{plan.variant.degree - (1 << level)}")
            for even in selectors[:]:
                if len(selectors) == plan.selectors:  # no odd half is left to split off
                    evaluator.add_inplace(even, even)
                    continue
                mirrored, odd = seal.Ciphertext(), seal.Ciphertext()
                evaluator.apply_galois(even, element, self._galois_keys, mirrored)
                evaluator.sub(mirrored, even, odd)
                evaluator.multiply_plain_inplace(odd, shift)
                evaluator.add_inplace(even, mirrored)
                selectors.append(odd)
        return selectors

    def selectors(self, query: Bytes) -> list[Any]:
        """The expanded query, with those selectors in NTT form that will meet plaintexts."""
        selectors = self.expand(query)
        for selector in selectors[: self.plan.height if self.plan.variant.multiplies else None]:
            self._evaluator.transform_to_ntt_inplace(selector)
        return selectors

    def encode(self, content: Bytes) -> list[Any]:
        """Bytes as plaintexts in NTT form."""
        plaintexts = []
        for piece in chunks(content, self.plan.plaintext_bytes):
            padded = bytes(piece).ljust(self.plan.plaintext_bytes, b"\0")
            plaintext = self._scheme.polynomial(np.frombuffer(padded, "<u2").astype(np.int64) + 1)
            self._evaluator.transform_to_ntt_inplace(plaintext, self._scheme.parms_id)
            plaintexts.append(plaintext)
        return plaintexts

    def choose_row(self, selectors: list[list[Any]], cells: Iterable[Bytes]) -> list[list[Any]]:
        """For each query, the planes of the cell in its row of this column."""
        sums: list[list[Any]] = [[] for _ in selectors]
        for row, content in enumerate(cells):
            planes = self.encode(content)
            for total, own in zip(sums, selectors, strict=True):
                self.add_cell(total, own[row], planes)
        for plane in chain.from_iterable(sums):
            self._evaluator.transform_from_ntt_inplace(plane)
        return sums

    def add_cell(self, total: list[Any], selector: Any, plaintexts: list[Any]) -> None:
        self._add(total, self._evaluator.multiply_plain, selector, plaintexts)

    def add_column(self, total: list[Any], selector: Any, planes: list[Any]) -> None:
        if self.plan.variant.multiplies:
            self._add(total, self._evaluator.multiply, selector, planes)
        else:
            pieces = [p for plane in planes for p in self.encode(switch_down(self.plan, plane))]
            self.add_cell(total, selector, pieces)

    def _add(
        self, total: list[Any], multiply: Callable[..., None], selector: Any, factors: list[Any]
    ) -> None:
        """Add the selector times each factor to that factor's place in ``total``."""
        for index, factor in enumerate(factors):
            product = seal.Ciphertext()
            multiply(selector, factor, product)
            if index < len(total):
                self._evaluator.add_inplace(total[index], product)
            else:
                total.append(product)


def switch_down(plan: PirPlan, ciphertext: Any) -> bytes:
    """Modulus switching, from q to a power of two that only just decrypts."""
    polynomials = zip(seal_io.ciphertext_array(ciphertext), plan.params.reply_bits, strict=True)
    return b"".join(
        ring.pack(rns.to_fractions(polynomial, plan.params.primes, bits), bits)
        for polynomial, bits in polynomials
    )
