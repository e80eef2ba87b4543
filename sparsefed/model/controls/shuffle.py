"""A control for comparisons: the real graph, with each user in another user's place."""

import numpy as np

from sparsefed.party.encoding import Product
from sparsefed.party.graph import Graph, GraphWrapper


def shuffled_rows(linked: np.ndarray, seed: int) -> np.ndarray:
    """A seeded permutation of the users that moves only the linked ones."""
    rows = np.arange(len(linked))
    # A stream of its own, so that it is unrelated to the split that the same seed drives.
    rows[linked] = np.random.default_rng([seed, *b"shuffle"]).permutation(rows[linked])
    return rows


class ShuffledGraph(GraphWrapper):
    """Gives each user another user's place in ``graph``. The social party plays no part in it."""

    def __init__(self, graph: Graph, seed: int) -> None:
        super().__init__(graph)
        self._place = shuffled_rows(graph.linked, seed)
        self._holder = np.argsort(self._place)

    def laplacian_product(self, x: np.ndarray) -> np.ndarray:
        return self._graph.laplacian_product(x[self._holder])[self._place]

    def friend_sums(self, x: np.ndarray, product: Product = "sums") -> np.ndarray:
        return self._graph.friend_sums(x[self._holder], product)[self._place]
