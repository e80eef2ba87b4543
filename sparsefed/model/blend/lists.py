"""The blend for implicit feedback. With n items of their own, a user's vector becomes

    u + (1.5·fellows + friends) / (1 + (n/4)²) + w·friends.

``fellows`` is the mean vector of the other users who have the same items, and needs no graph.
``friends`` is Σ S[u,f]·p_f / √((d_u + 3)(d_f + 3)), where d are the degrees and p_f is friend
f's row of the training matrix, projected onto the items' vectors. The middle part fades as a
history grows. The constants were chosen on the validation users of Last.fm and Epinions.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsefed.data.split import Dataset
from sparsefed.model.blend.evidence import (
    GRAPH_ERRORS,
    OWN_ERRORS,
    PSEUDO_FRIENDS,
    is_clear,
)
from sparsefed.model.metrics import LIST_LENGTH, best_scored, list_quality
from sparsefed.model.ranking import touched
from sparsefed.model.saved import Model
from sparsefed.model.social_term import SecureSocialTerm

FRIENDS, SHORT_FRIENDS = "friends' items", "friends' items, for short histories"  # weights' names
SHORT_HISTORY = 4.0  # the items at which the middle part has faded to half
FELLOWS = (1.5, 0.5, 0.15)  # their weight is the first of these that does no clear harm
FEWEST_TO_OBJECT = 50  # validation users with a short history
AVERAGE_BESIDE_FRIENDS = 0.4  # the average user's weight, for someone who has only friends
BLEND_BESIDE_GUESS = 0.3
# One list for everyone is lucky or unlucky for many at once, so beating it takes a wider margin.
TELLING_ERRORS = 3.0
WEIGHTS = (0.5, 1.0, 2.0, 4.0, 8.0)  # w rises through these for as long as it gains
PROJECTION_RIDGE = 0.01  # of the mean eigenvalue; it mutes factors that the penalty has removed
# Users are sampled to keep one ranking within this many scores, but never below the fewest.
MOST_SCORES, FEWEST_USERS = 6e7, 2000


def blend_lists(
    model: Model, dataset: Dataset, social: SecureSocialTerm | None
) -> tuple[Model, dict[str, float]]:
    """The blended model, and the weight of each part."""
    own = touched(model.seen.shape, dataset.train).astype(np.float32)
    counts = np.diff(own.indptr)[:, None].astype(np.float32)
    known = counts[:, 0] > 0
    fading = known[:, None] / (1 + (counts / SHORT_HISTORY) ** 2)
    scorer = _ValidationScorer(model, dataset, own)
    users = model.users.vectors[:-1]
    fellows = fading * _fellows(own, users, known)
    short = scorer.among(known & (counts[:, 0] <= 3 * SHORT_HISTORY), FEWEST_USERS)
    weights = {"fellows": _harmless_weight(scorer, users, fellows, short)}
    users = users + weights["fellows"] * fellows
    if social is None:
        return _with_vectors(model, users), weights

    histories = _projected(own, model.items.vectors[:-1])
    friends = _of_friends(social, histories)
    has_friends = np.count_nonzero(friends, axis=1) > 0
    average = AVERAGE_BESIDE_FRIENDS * histories[known].mean(axis=0)
    # Do friends tell anything about someone whose own items are unknown?
    sample = scorer.among(has_friends, FEWEST_USERS)
    alone = scorer.ndcg(np.broadcast_to(average, users.shape), sample)
    telling = is_clear(scorer.ndcg(friends + average, sample) - alone, TELLING_ERRORS)
    weights |= {SHORT_FRIENDS: float(telling), FRIENDS: 0.0}
    if not telling:
        return _with_vectors(model, users), weights
    users = users + fading * friends
    weights[FRIENDS] = _best_weight(scorer, users, friends, scorer.among(known & has_friends))
    users += weights[FRIENDS] * friends * known[:, None]
    new = has_friends & ~known
    users[new] = friends[new] + average
    return replace(_with_vectors(model, users), personal=model.personal | new), weights


def beside_guesses(model: Model, guesses: np.ndarray) -> np.ndarray:
    """Another method's rows for new users, turned a little toward the blended ``model``'s."""
    own, mixed = model.users.vectors[:-1], guesses.copy()
    vectors = mixed[:, : own.shape[1]]
    lengths = np.linalg.norm(vectors, axis=1) / (np.linalg.norm(own, axis=1) + 1e-12)
    vectors += BLEND_BESIDE_GUESS * lengths[:, None] * own
    return mixed


class _ValidationScorer:
    """Scores candidate vectors by each user's NDCG on the validation part."""

    def __init__(self, model: Model, dataset: Dataset, seen: sparse.csr_array) -> None:
        self._vectors, self._biases = model.items.vectors[:-1], model.items.biases[:-1]
        self._seen, self._wanted = seen, touched(seen.shape, dataset.validation)

    def among(self, chosen: np.ndarray, most: int | None = None) -> np.ndarray:
        """A fixed sample of the ``chosen`` users who have held-out items."""
        rows = np.flatnonzero(chosen & (np.diff(self._wanted.indptr) > 0))
        most = most or max(int(MOST_SCORES / len(self._vectors)), FEWEST_USERS)
        return np.sort(np.random.default_rng(0).permutation(rows)[:most])

    def ndcg(self, users: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.empty(0)
        lister = best_scored(lambda at: users[at] @ self._vectors.T + self._biases)
        found = list_quality(lister(rows, self._seen), rows, self._wanted)
        return found[f"ndcg_at_{LIST_LENGTH}"].values


def _harmless_weight(
    scorer: _ValidationScorer, users: np.ndarray, fellows: np.ndarray, rows: np.ndarray
) -> float:
    """The first of ``FELLOWS`` that is not worse than none. A handful of users cannot tell."""
    if len(rows) < FEWEST_TO_OBJECT:
        return FELLOWS[0]
    without = scorer.ndcg(users, rows)
    for weight in FELLOWS:
        if not is_clear(without - scorer.ndcg(users + weight * fellows, rows), OWN_ERRORS):
            return weight
    return 0.0


def _best_weight(
    scorer: _ValidationScorer, users: np.ndarray, friends: np.ndarray, rows: np.ndarray
) -> float:
    """The best of ``WEIGHTS``, or 0 if its gain could be luck."""
    without = best = scorer.ndcg(users, rows)
    chosen = 0.0
    for weight in WEIGHTS:
        found = scorer.ndcg(users + weight * friends, rows)
        if found.sum() <= best.sum():
            break
        chosen, best = weight, found
    return chosen if is_clear(best - without, GRAPH_ERRORS) else 0.0


def _fellows(own: sparse.csr_array, users: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The mean, over a user's items, of their other users' mean vector.

    The average user takes the user's own place at each item, so one that nobody else has says
    only what is popular.
    """
    shares = 1 / np.maximum(own.sum(axis=0), 1)[:, None]
    by_item = (own.T @ users + users[known].mean(axis=0)) * shares
    return (own @ by_item - (own @ shares) * users) / np.maximum(own.sum(axis=1), 1)[:, None]


def _projected(own: sparse.csr_array, items: np.ndarray) -> np.ndarray:
    """For each user, the vector whose scores are nearest to its row of the training matrix."""
    gram = (items.T @ items).astype(np.float64)
    ridge = PROJECTION_RIDGE * np.trace(gram) / len(gram) + 1e-12
    return (own @ items) @ np.linalg.inv(gram + ridge * np.eye(len(gram))).astype(np.float32)


def _of_friends(social: SecureSocialTerm, histories: np.ndarray) -> np.ndarray:
    """The sum over friends, damped by both ends' degrees. It takes two secure products."""
    degrees = social.array_sums(np.ones((len(histories), 1)))
    damping = 1 / np.sqrt(degrees.clip(0) + PSEUDO_FRIENDS)
    return damping * social.array_sums(damping * histories)


def _with_vectors(model: Model, users: np.ndarray) -> Model:
    vectors = np.vstack([users, model.users.vectors[-1:]], dtype=np.float32)
    return replace(model, users=replace(model.users, vectors=vectors))
