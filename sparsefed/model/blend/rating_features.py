"""The features that the blend for ratings chooses from.

Each is a user's columns times an item's, so that any weighted sum of them is again a model of
vectors. All come from the training part alone. Every table ends with a row for an unknown id.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.blend.evidence import PSEUDO_FRIENDS
from sparsefed.model.controls.baselines import fitted_biases
from sparsefed.model.saved import Model
from sparsefed.model.social_term import SecureSocialTerm

TOPICS, TOPIC_ROUNDS = 32, 3  # of the truncated SVD of who rated what
# Ratings of no effect that are added to a user's or an item's own, to shrink its statistics.
FEW, SOME, MANY = 3.0, 5.0, 10.0
VECTORS = "vectors"  # names the model's own item vectors
FRIENDS_TASTES = "friends' tastes"


class Feature(NamedTuple):
    users: np.ndarray
    items: str
    """The name of a table in ``RatingFeatures.items``."""


FeatureGroups = dict[str, list[Feature]]
"""Features that are taken or left together, by name."""


class RatingFeatures:
    """The features for users with a history (``own``), and for those without (``anyone``)."""

    def __init__(self, model: Model, dataset: Dataset) -> None:
        train, shape = dataset.train, (len(dataset.users) + 1, len(dataset.items) + 1)
        mean, *biases = fitted_biases(dataset)
        errors = train.value - mean - biases[0][train.user] - biases[1][train.item]
        unit = float(errors.std()) or 1.0
        user_bias, item_bias = (np.r_[side / unit, 0][:, None].astype("f4") for side in biases)
        rated, errors, squares = (
            sparse.csr_array((values.astype("f4"), (train.user, train.item)), shape)
            for values in (np.ones(len(train)), errors / unit, (errors / unit) ** 2)
        )
        counts, item_counts = rated.sum(axis=1)[:, None], rated.sum(axis=0)[:, None]
        topics = _topics(rated, counts, item_counts)
        interests = rated @ topics / (counts + FEW)
        user = _statistics(rated, errors, squares, user_bias, item_bias, interests)
        item = _statistics(rated.T, errors.T, squares.T, item_bias, user_bias, topics)
        self.items = item | {
            VECTORS: model.items.vectors,
            "topics": topics,
            "audience": errors.T @ interests / (item_counts + MANY),
        }
        self.known = counts[:, 0] > 0
        self._user_bias = user_bias
        self._tastes = (model.users.vectors - model.users.vectors[-1]) * self.known[:, None]
        self._shortness = FEW / (counts + FEW)  # near 1 where a history says little

        one, plain = user["one"], ("one", "bias")
        every = (*plain, "count", "spread")
        self.own: FeatureGroups = {
            "scales": [Feature(user[a], b) for a in plain for b in plain]
            + [Feature(self._tastes, VECTORS), Feature(self._tastes * self._shortness, VECTORS)],
            "slopes": [Feature(user["slope"], "bias"), Feature(user_bias, "slope")],
            "audiences": [Feature(interests, "audience")],
            "topics": [Feature(errors @ topics / (counts + MANY), "topics")],
            "topics' biases": [Feature(one, "expected"), Feature(user["expected"], "one")],
            "counts and spreads": [
                Feature(user[a], b) for a in every for b in every if not {a, b} <= set(plain)
            ],
        }
        self.anyone: FeatureGroups = {
            "items": [Feature(one, name) for name in (*every, "expected")]
        }

    def of_friends(
        self, social: SecureSocialTerm, config: Config
    ) -> tuple[FeatureGroups, FeatureGroups, np.ndarray]:
        """More features for ``own`` and for ``anyone``, and who has a friend with a history.

        It takes one secure product, and another for ``model.hops=2``.
        """

        def sums(columns: np.ndarray) -> np.ndarray:
            return np.pad(social.array_sums(columns[:-1]), ((0, 1), (0, 0)))

        asked = np.hstack([self.known[:, None], self._user_bias, self._tastes])
        degrees, biases, tastes = np.hsplit(sums(asked), [1, 2])
        degrees = degrees.clip(0)
        bias, taste = (part / (degrees + PSEUDO_FRIENDS) for part in (biases, tastes))
        by_bias = [Feature(bias, "one"), Feature(bias, "bias"), Feature(np.log1p(degrees), "one")]
        by_taste = [Feature(taste, VECTORS), Feature(tastes / (degrees + 0.5), VECTORS)]
        anyone = {FRIENDS_TASTES: by_taste, "friends' biases": by_bias}
        own = {
            FRIENDS_TASTES: [Feature(taste, VECTORS), Feature(taste * self._shortness, VECTORS)],
            "friends' biases": [*by_bias, Feature(bias * self._shortness, "one")],
        }
        if config.model.hops > 1:  # not for ``anyone``, since it echoes a user's own history
            far = sums(taste) / (degrees + PSEUDO_FRIENDS)
            own["friends of friends"] = [
                Feature(far, VECTORS),
                Feature(far * self._shortness, VECTORS),
            ]
        return own, anyone, degrees[:-1, 0] > 0


def _statistics(
    rated: sparse.csr_array,
    errors: sparse.csr_array,
    squares: sparse.csr_array,
    bias: np.ndarray,
    other_bias: np.ndarray,
    topics: np.ndarray,
) -> dict[str, np.ndarray]:
    """Single columns that describe the users, or with transposed matrices the items."""
    counts = rated.sum(axis=1)[:, None]
    spread = np.sqrt((squares.sum(axis=1)[:, None] + SOME) / (counts + SOME))
    weighted = (topics * counts).T.astype(np.float64)
    by_topic = np.linalg.solve(weighted @ topics + np.eye(topics.shape[1]), weighted @ bias)
    return {
        "one": np.ones_like(bias),
        "bias": bias,
        "count": np.log1p(counts) - np.log1p(counts).mean(),
        "spread": spread - spread.mean(),
        # How much more than others a user tells good items from bad ones.
        "slope": errors @ other_bias / (rated @ other_bias**2 + SOME),
        "expected": topics @ by_topic.astype(np.float32),  # the bias that the topics suggest
    }


def _topics(rated: sparse.csr_array, counts: np.ndarray, item_counts: np.ndarray) -> np.ndarray:
    """A unit vector for each item, alike for items that the same users rated."""
    damped = (rated * (counts + FEW) ** -0.5 * (item_counts.T + FEW) ** -0.5).tocsr()
    shape = rated.shape[1], min(TOPICS, *rated.shape)
    basis = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(TOPIC_ROUNDS):
        basis = np.linalg.qr(damped.T @ (damped @ basis))[0]
    return basis * (item_counts > 0) / (np.linalg.norm(basis, axis=1, keepdims=True) + 1e-9)
