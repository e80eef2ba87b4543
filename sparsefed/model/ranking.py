"""The best items for many users, in bounded memory."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from sparsefed.data.ratings import Triples

# Scores held at once: 8 MB, which is large enough for fast matrix products.
BLOCK_SCORES = 1 << 21
# Items are screened in this many groups for each place in the list; see ``_top``.
GROUPS_PER_PLACE = 16


def touched(shape: tuple[int, int], *parts: Triples) -> sparse.csr_array:
    """A boolean users × items matrix of the pairs in ``parts``."""
    user = np.concatenate([part.user for part in parts])
    item = np.concatenate([part.item for part in parts])
    return sparse.csr_array((np.ones(len(user), bool), (user, item)), shape=shape)


def top_items(
    score: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, seen: sparse.csr_array, n: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield (rows, items, scores) for blocks of ``rows``: the best ``n`` unseen items, best first.

    ``score`` gives a fresh rows × items array. Row -1 has seen nothing. Ties go to the earlier
    item. Where too few items are unseen, the remaining places have the score -inf.
    """
    items = seen.shape[1]
    step = max(1, BLOCK_SCORES // items)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        scores = score(block)
        known = np.flatnonzero(block >= 0)
        place, item = seen[block[known]].nonzero()
        scores[known[place], item] = -np.inf
        yield block, *_top(scores, min(n, items))


def _top(scores: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    # The n-th largest of the maxima of disjoint groups is at most the n-th largest score, so one
    # pass leaves only a few candidates to sort.
    users, items = scores.shape
    groups = min(items, n * GROUPS_PER_PLACE)
    maxima = scores[:, : items - items % groups].reshape(users, -1, groups).max(axis=1)
    floor = np.partition(maxima, -n, axis=1)[:, -n, None]
    user, item = np.divmod(np.flatnonzero(scores >= floor), items)
    values = scores[user, item]
    order = np.lexsort((-values, user))
    best = order[np.searchsorted(user, np.arange(users))[:, None] + np.arange(n)]
    return item[best], values[best]
