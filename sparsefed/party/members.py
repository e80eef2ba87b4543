"""The social party's users, as the matching and the tallies look them up."""

import hashlib
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from sparsefed.data.links import Links
from sparsefed.data.user_ids import IdRule


class Members:
    """Each index is built at its first use."""

    def __init__(self, links: Links, rule: IdRule) -> None:
        self.links, self._rule = links, rule

    def __len__(self) -> int:
        return len(self.links.users)

    @cached_property
    def digests(self) -> list[bytes]:
        return self._rule.digests(self.links.users.ids)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(self.digests)).hexdigest()

    def rows(self, digests: list[bytes]) -> np.ndarray:
        """The row of each user, or -1."""
        return np.array([self._row_of.get(digest, -1) for digest in digests], np.int64)

    def friends(self, symmetrize: bool) -> sparse.csr_matrix:
        """Members × members, true where the second is a friend of the first."""
        return self._either_way if symmetrize else self._one_way

    def prepare(self, symmetrize: bool) -> None:
        """Read all users and links now, so that no request needs to."""
        _ = self._row_of, self.fingerprint, self.friends(symmetrize)

    @cached_property
    def _row_of(self) -> dict[bytes, int]:
        return {digest: row for row, digest in enumerate(self.digests)}

    @cached_property
    def _one_way(self) -> sparse.csr_matrix:
        matrix = self.links.matrix
        return sparse.csr_matrix(sparse.triu(matrix, 1) + sparse.tril(matrix, -1)) > 0

    @cached_property
    def _either_way(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(self._one_way + self._one_way.T)


@lru_cache(maxsize=1)
def members_of(links: Links, rule: IdRule) -> Members:
    """Remembered, so that a session's process can build them before its peer arrives."""
    return Members(links, rule)
