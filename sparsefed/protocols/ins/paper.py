"""`ins`, layout `paper`: Π_ins as printed, with one polynomial product for each row's window.

Once    1. social → rating   a public key for UD
        2. social → rating   a public key for USᵀ, and the locations off the diagonal
        3. social → rating   π2 of each row's weights, encrypted
Epoch   4. rating → social   which users have a vector that is not zero
        5. social → rating   their diagonal entries, encrypted, if those users have changed
        6. rating → social   UD: the diagonal times X, slot by slot, masked and made safe
        7. rating → social   USᵀ: each row's weights times π1 of its friends' vectors, likewise

The rating party's share is minus its masks, and the social party's is what it decrypts.

The rating party sends only the result coefficients of each product, because the others would
reveal X. The social party extracts them as LWE ciphertexts and decrypts those.
"""

import numpy as np
from scipy import sparse

from sparsefed import progress
from sparsefed.crypto import ring
from sparsefed.protocols.base import RatingHalf, SocialHalf, receive_values, send_values
from sparsefed.protocols.ins import windows
from sparsefed.protocols.ins.windows import Window
from sparsefed.protocols.steps import bfv_steps, diagonal, locations
from sparsefed.spans import chunks


class InsPaperRating(RatingHalf):
    """Multiplies the encrypted weights by X. Its share is minus its masks."""

    def setup(self) -> None:
        params = windows.params_for(self.spec)
        self._in_use = np.zeros(self.spec.users, bool)
        with self.part("UD"):
            self._diagonal = diagonal.DiagonalRating(self)  # 1
        with self.part("USᵀ"):
            self._key = bfv_steps.receive_key(self.channel, params)  # 2
            self._offsets, self._columns = locations.receive_locations(self.channel, self.spec)
            self._messages = windows.row_groups(self._offsets, self.spec.factors)
            self._receive_weights(params.seeded_size())  # 3

    def _receive_weights(self, size: int) -> None:
        """Keep the ciphertexts as they came: expanded, one for each row would be gigabytes."""
        counts = np.zeros(self.spec.users, np.int64)
        for message in self._messages:
            for row, window in message:
                counts[row] = len(window.link_spans)
        self._firsts, total = np.cumsum(counts) - counts, int(counts.sum())
        on_disk = not bfv_steps.memory_for(self.spec, total * size)
        store = self.resources.enter_context(self.pool.store((total, size), np.uint8, on_disk))
        for message in progress.track(self._messages, "Receiving weights", len(self._messages)):
            payload = self.channel.recv("weights", size * sum(counts[row] for row, _ in message))
            store.append(np.frombuffer(payload, np.uint8))
        self._weights = store.publish()

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        share = np.zeros(x.shape, np.uint64)
        with self.part("UD"):
            in_use = np.asarray(x.any(axis=1))
            send_values(self.channel, "users-in-use", in_use, 2)  # 4
            if not np.array_equal(in_use, self._in_use):
                self._diagonal.receive(int(in_use.sum()))  # 5
                self._in_use = in_use
            if in_use.any():
                share[in_use] = self._diagonal.multiply(x[in_use])  # 6
        with self.part("USᵀ"):
            tasks = (
                (self._key, self._weights, [self._row(x, *each) for each in message])
                for message in self._messages
            )
            replies = self.pool.map(windows.multiply_rows, tasks)
            for message, (payload, masks) in zip(self._messages, replies, strict=True):
                self.channel.send("rows", payload)  # 7
                rows = [row for row, _ in message]
                share[rows] = ring.subtract(share[rows], masks, self.modulus)
        return share

    def _row(self, x: np.ndarray, row: int, window: Window) -> tuple[int, Window, np.ndarray]:
        friends = self._columns[self._offsets[row] : self._offsets[row + 1]]
        return int(self._firsts[row]), window, x[friends]


class InsPaperSocial(SocialHalf):
    """Owns the keys. Its share is what it decrypts."""

    def setup(self) -> None:
        self._in_use = np.zeros(self.spec.users, bool)
        with self.part("UD"):
            self._diagonal = diagonal.DiagonalSocial(self)  # 1
        with self.part("USᵀ"):
            self._key = bfv_steps.send_new_key(self.channel, windows.params_for(self.spec))  # 2
            links = locations.off_diagonal(self.matrix)
            locations.send_locations(self.channel, links)
            self._messages = windows.row_groups(links.indptr, self.spec.factors)
            self._send_weights(links)  # 3

    def _send_weights(self, links: sparse.csr_array) -> None:
        rows = np.split(ring.reduce(links.data, self.modulus), links.indptr[1:-1])
        tasks = (
            (self._key, [part for row, w in message for part in chunks(rows[row], w.width)])
            for message in self._messages
        )
        for payload in self.pool.map(bfv_steps.encrypt_coefficients, tasks):
            self.channel.send("weights", payload)

    def _multiply(self) -> np.ndarray:
        share = np.zeros(self.spec.shape, np.uint64)
        with self.part("UD"):
            in_use = receive_values(self.channel, "users-in-use", (self.spec.users,), 2) == 1  # 4
            if not np.array_equal(in_use, self._in_use):
                self._diagonal.send(self.matrix.diagonal()[in_use])  # 5
                self._in_use = in_use
            if in_use.any():
                share[in_use] = self._diagonal.multiply()  # 6
        with self.part("USᵀ"):
            tasks = (self._receive_rows([w for _, w in message]) for message in self._messages)
            opened = self.pool.map(windows.decrypt_rows, tasks)
            for message, values in zip(self._messages, opened, strict=True):
                rows = [row for row, _ in message]
                share[rows] = ring.add(share[rows], values, self.modulus)
        return share

    def _receive_rows(self, shapes: list[Window]) -> tuple[object, ...]:
        params = self._key.params
        size = sum(params.reply_size(len(span)) for each in shapes for span in each.factor_spans)
        return params, self._key.vector, shapes, self.channel.recv("rows", size)  # 7
