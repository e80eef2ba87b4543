"""EASE (Steck, 2019), a strong recommender that needs no graph, as a yardstick for our lists.

With X the users × items matrix of touches and P = (XᵀX + λI)⁻¹, the scores are X - X·P / diag(P).
Where users are fewer than items, X·P = (XXᵀ + λI)⁻¹·X needs only the smaller inverse.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sparsefed.data.split import Dataset
from sparsefed.model.fitting.search import Point, best_on_grid, with_validation
from sparsefed.model.metrics import best_scored, list_scores
from sparsefed.model.ranking import touched

# The inverse takes the square of this in memory (1 GB), and its cube in time (about a minute).
LARGEST_SIDE = 16_000
BLOCK = 512  # rows of the square matrix that are worked on at once
# The search for λ starts here and doubles or halves it, while NDCG gains this share.
FIRST_PENALTY, REACH, LEAST_GAIN = 128.0, range(-7, 9), 1e-3


class Ease:
    """EASE with the L2 penalty λ, fitted to the training part. Every rating is a touch."""

    def __init__(self, dataset: Dataset, penalty: float) -> None:
        users, items = len(dataset.users), len(dataset.items)
        self._touches = x = touched((users, items), dataset.train).astype(np.float32)
        self._popularity, self._by_users = x.sum(axis=0), users < items
        self._inverse = _inverse_gram(x if self._by_users else x.T.tocsr(), penalty)
        if self._by_users:  # P = (I - Xᵀ·inverse·X) / λ
            by_item = x.T.tocsr()
            blocks = (by_item[start : start + BLOCK] for start in range(0, items, BLOCK))
            inner = np.hstack([block.multiply(block @ self._inverse).sum(1) for block in blocks])
            self._diagonal = (1 - inner) / penalty
        else:
            self._diagonal = self._inverse.diagonal().copy()

    def score_rows(self, users: np.ndarray) -> np.ndarray:
        """These users' scores for every item. A user with no history gets the popular items."""
        own = self._touches[users]
        xp = self._inverse[users] @ self._touches if self._by_users else own @ self._inverse
        scores = own.toarray() - xp / self._diagonal
        scores[np.diff(own.indptr) == 0] = self._popularity
        return scores


def ease_bytes(dataset: Dataset) -> float:
    """The memory that EASE needs, or infinity where it would take too long."""
    side = min(len(dataset.users), len(dataset.items))
    return 2 * 4 * side**2 if side <= LARGEST_SIDE else math.inf  # the best so far, and the next


def tuned_ease(dataset: Dataset) -> tuple[Ease, float]:
    """EASE with the penalty that gives the best NDCG on the validation part, and that penalty."""
    judged = with_validation(dataset)
    best: tuple[float, Ease, float] | None = None

    def loss(point: Point) -> float:
        nonlocal best
        model = Ease(judged, penalty := FIRST_PENALTY * 2.0 ** point[0])
        scores = list_scores(best_scored(model.score_rows), judged, "validation")
        value = -math.log(scores["ndcg_at_10"].mean() + 1e-9) if scores else 0.0
        if best is None or value < best[0]:
            best = value, model, penalty
        return value

    best_on_grid(loss, [REACH], LEAST_GAIN)
    assert best is not None
    _, model, penalty = best
    return model if judged is dataset else Ease(dataset, penalty), penalty


def _inverse_gram(rows: sparse.csr_array, penalty: float) -> np.ndarray:
    """(rows·rowsᵀ + λI)⁻¹, by Cholesky's method, in the memory of one such matrix."""
    size, columns = rows.shape[0], rows.T.tocsr()
    gram = np.empty((size, size), np.float32)
    for start in range(0, size, BLOCK):
        (rows[start : start + BLOCK] @ columns).toarray(out=gram[start : start + BLOCK])
    gram[np.diag_indices(size)] += penalty
    # LAPACK works in place on the transpose, and fills what is the upper triangle here.
    factor, failed = lapack.spotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError(f"EASE needs a larger penalty than {penalty:g}.")
    inverse = lapack.spotri(factor, lower=True, overwrite_c=True)[0].T
    for start in range(0, size, BLOCK):
        end = start + BLOCK
        inverse[start:end, :start] = inverse[:start, start:end].T
        inverse[start:end, start:end] += np.triu(inverse[start:end, start:end], 1).T
    return inverse
