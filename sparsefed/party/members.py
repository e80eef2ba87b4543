"""The social party's users, as the matching and the tallies look them up."""

from functools import cached_property, lru_cache

from scipy import sparse

from sparsefed.data.links import Links
from sparsefed.data.user_ids import IdRule


class Members:
    """The users of links that are in memory. Digests and friends are worked out at first use."""

    def __init__(self, links: Links, rule: IdRule) -> None:
        self.links, self.rule = links, rule

    def __len__(self) -> int:
        return len(self.links.users)

    @cached_property
    def digests(self) -> list[bytes]:
        return self.rule.digests(self.links.users.ids)

    def friends(self, symmetrize: bool) -> sparse.csr_matrix:
        """Members × members, true where the second is a friend of the first."""
        return self._either_way if symmetrize else self._one_way

    def prepare(self, symmetrize: bool) -> None:
        """Read all users and links now, so that no request needs to."""
        _ = self.digests, self.friends(symmetrize)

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
