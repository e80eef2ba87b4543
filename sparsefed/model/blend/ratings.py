"""The blend for ratings: a small regression on the errors that the model leaves on validation.

It is fitted twice. Users with a history get all features. For those without, every validation user
is treated as new, and only the features that need no history are offered.
"""

from dataclasses import replace

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.ratings import Triples
from sparsefed.data.split import Dataset
from sparsefed.model.blend.evidence import GRAPH_ERRORS, OWN_ERRORS, is_clear
from sparsefed.model.blend.rating_features import VECTORS, Feature, FeatureGroups, RatingFeatures
from sparsefed.model.saved import Model
from sparsefed.model.social_term import SecureSocialTerm

RIDGE = 10.0  # on features that are scaled to a mean square of 1
FOLDS = 5
MOST_RATINGS = 200_000  # enough for some tens of weights


def blend_ratings(
    model: Model, dataset: Dataset, config: Config, social: SecureSocialTerm | None
) -> tuple[Model, dict[str, float]]:
    """The blended model, and the share of the squared error that each group of features removed."""
    features = RatingFeatures(model, dataset)
    held = dataset.validation
    held = held[np.arange(0, len(held), len(held) // MOST_RATINGS + 1)]
    own = held[features.known[held.user]]
    old = _Regression(model, features, own, own.user)
    new = _Regression(model, features, held, np.full(len(held), -1))
    taken = old.offer(features.own, OWN_ERRORS) | _for_new(new.offer(features.anyone, OWN_ERRORS))
    personal = model.personal
    if social is not None:
        for_old, for_new, has_friends = features.of_friends(social, config)
        helps_new = _for_new(new.offer(for_new, GRAPH_ERRORS))
        taken |= old.offer(for_old, GRAPH_ERRORS) | helps_new
        personal = personal | (has_friends & any(helps_new.values()))

    users = {VECTORS: model.users.vectors}
    for regression, rows in ((old, features.known), (new, ~features.known)):
        for feature, weight in regression.weighted_features():
            users[feature.items] = (
                users.get(feature.items, 0) + weight * feature.users * rows[:, None]
            )
    user_vectors = np.hstack(list(users.values()), dtype=np.float32)
    item_vectors = np.hstack([features.items[name] for name in users], dtype=np.float32)
    blended = replace(
        model,
        users=replace(model.users, vectors=user_vectors),
        items=replace(model.items, vectors=item_vectors),
        personal=personal,
    )
    return blended, taken


class _Regression:
    """Takes a group of features only if it lowers the cross-validated error by a clear margin.

    ``rows`` are the model's rows that stand for the users of ``held``.
    """

    def __init__(
        self, model: Model, features: RatingFeatures, held: Triples, rows: np.ndarray
    ) -> None:
        self._items, self._held, self._scale = features.items, held, model.scale
        unclipped = replace(model, scale=(-np.inf, np.inf))
        self._scores = unclipped.predict_rows(rows, held.item)
        self._errors = held.value - self._scores
        self._losses = self._squared_errors(np.zeros(len(held)))
        self._features: list[Feature] = []
        self._columns = np.empty((len(held), 0))

    def offer(self, groups: FeatureGroups, errors: float) -> dict[str, float]:
        """Try each group in turn, and return its gain: 0 if it was left out."""
        held, taken = self._held, {}
        for name, group in groups.items():
            more = [
                np.einsum(
                    "ij,ij->i", feature.users[held.user], self._items[feature.items][held.item]
                )
                for feature in group
            ]
            columns = np.column_stack([self._columns, *more])
            losses = self._squared_errors(self._cross_validated(columns))
            taken[name] = 0.0
            if is_clear(self._losses - losses, errors, held.user):
                taken[name] = float(1 - losses.sum() / self._losses.sum())
                self._columns, self._losses = columns, losses
                self._features += group
        return taken

    def weighted_features(self) -> list[tuple[Feature, float]]:
        weights = _ridge(self._columns, self._errors).tolist()
        return list(zip(self._features, weights, strict=True))

    def _cross_validated(self, columns: np.ndarray) -> np.ndarray:
        """Each rating's correction, by weights that were fitted on other users."""
        folds, found = self._held.user % FOLDS, np.zeros(len(columns))
        for inside in (folds == fold for fold in range(FOLDS)):
            found[inside] = columns[inside] @ _ridge(columns[~inside], self._errors[~inside])
        return found

    def _squared_errors(self, corrections: np.ndarray) -> np.ndarray:
        return np.square((self._scores + corrections).clip(*self._scale) - self._held.value)


def _ridge(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = columns.T @ columns
    penalties = RIDGE * gram.diagonal() / max(len(columns), 1)
    return np.linalg.solve(gram + np.diag(penalties + 1e-12), columns.T @ targets)


def _for_new(taken: dict[str, float]) -> dict[str, float]:
    return {f"{name}, for new users": value for name, value in taken.items()}
