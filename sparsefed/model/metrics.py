"""How good a model is on held-out data: RMSE and MAE for ratings, NDCG and recall for lists."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from sparsefed.data.split import Dataset
from sparsefed.model.ranking import top_items, touched
from sparsefed.model.saved import Model

log = logging.getLogger(__name__)

Part = Literal["validation", "test"]
Lister = Callable[[np.ndarray, sparse.csr_array], np.ndarray]
"""Given users and the items that all users have seen, each one's best items, padded with -1."""

LIST_LENGTH = 10
# Ranking costs users × items. Past this many scores (some seconds), a fixed sample of users stands
# for all of them.
MAX_SCORES = 10**9
MIN_SAMPLED_USERS = 2000


@dataclass(frozen=True, eq=False)
class UserScores:
    """The values that one metric averages, one for each rating or list, and whose they are."""

    users: np.ndarray
    values: np.ndarray
    squared: bool = False
    """Whether the metric is the root of their mean."""

    def mean(self) -> float:
        return float(np.sqrt(self.values.mean()) if self.squared else self.values.mean())


def evaluate(model: Model, dataset: Dataset, part: Part) -> dict[str, float]:
    """Every metric that applies, named like ``test_rmse``. An empty part has none."""
    metrics = rating_metrics(model, dataset, part) | ranking_metrics(model, dataset, part)
    return {f"{part}_{name}": value for name, value in metrics.items()}


def rating_metrics(model: Model, dataset: Dataset, part: Part) -> dict[str, float]:
    """RMSE and MAE, for explicit feedback. With new users, also their RMSE and the others'."""
    return means(rating_scores(model, dataset, part))


def ranking_metrics(
    model: Model, dataset: Dataset, part: Part, popularity: bool = True
) -> dict[str, float]:
    """NDCG and recall at 10 over all items, for the model and for the most popular items."""
    scores = list_scores(best_scored(model.score_rows), dataset, part)
    if popularity:
        scores |= list_scores(most_popular(model.popularity), dataset, part, "popularity_")
    return means(scores)


def means(scores: Mapping[str, UserScores]) -> dict[str, float]:
    return {name: its.mean() for name, its in scores.items()}


def rating_scores(model: Model, dataset: Dataset, part: Part) -> dict[str, UserScores]:
    held = getattr(dataset, part)
    if model.feedback != "explicit" or not len(held):
        return {}
    return error_scores(model.predict_rows(held.user, held.item) - held.value, dataset, part)


def error_scores(errors: np.ndarray, dataset: Dataset, part: Part) -> dict[str, UserScores]:
    """Each user's part in RMSE and MAE, from an error for each rating of the part."""
    users, errors = getattr(dataset, part).user, errors.astype(np.float64)
    squares = {"rmse": UserScores(users, errors**2, squared=True)}
    return squares | {"mae": UserScores(users, np.abs(errors))} | _by_history(squares, dataset)


def list_scores(
    lister: Lister, dataset: Dataset, part: Part, prefix: str = ""
) -> dict[str, UserScores]:
    """Each user's part in NDCG and recall, for the lists of ``lister``.

    Every held-out pair is relevant, and the items of the earlier parts are left out of the lists.
    """
    shape = len(dataset.users), len(dataset.items)
    wanted = touched(shape, getattr(dataset, part))
    users = _sample(np.flatnonzero(np.diff(wanted.indptr)), shape[1])
    if not len(users):
        return {}
    seen = touched(shape, dataset.train, *([dataset.validation] if part == "test" else []))
    found = list_quality(lister(users, seen), users, wanted)
    return _by_history({prefix + name: scores for name, scores in found.items()}, dataset)


def has_history(dataset: Dataset) -> np.ndarray:
    """Which users have a row in the training part."""
    return np.bincount(dataset.train.user, minlength=len(dataset.users)) > 0


def best_scored(score: Callable[[np.ndarray], np.ndarray]) -> Lister:
    """Lists of the unseen items to which ``score``, users × items, gives the most."""

    def lists(users: np.ndarray, seen: sparse.csr_array) -> np.ndarray:
        blocks = top_items(score, users, seen, LIST_LENGTH)
        return np.concatenate([np.where(value > -np.inf, item, -1) for _, item, value in blocks])

    return lists


def most_popular(popularity: np.ndarray) -> Lister:
    """Lists of the most popular unseen items."""

    def lists(users: np.ndarray, seen: sparse.csr_array) -> np.ndarray:
        # A list reaches down the ranking no further than by the number of items that it skips.
        depth = LIST_LENGTH + np.diff(seen.indptr)[users].max()
        top = np.argsort(-popularity, kind="stable")[:depth]
        places = best_scored(lambda at: np.tile(popularity[top], (len(at), 1)))(users, seen[:, top])
        return np.where(places >= 0, top[places], -1)

    return lists


def list_quality(
    items: np.ndarray, users: np.ndarray, wanted: sparse.csr_array
) -> dict[str, UserScores]:
    """The NDCG and recall of each user's row of ``items``, against the pairs in ``wanted``."""
    hits = wanted[np.repeat(users, items.shape[1]), items.ravel()].reshape(items.shape)
    hits &= items >= 0
    relevant = np.diff(wanted.indptr)[users]
    discounts = 1 / np.log2(np.arange(hits.shape[1]) + 2)
    ideal = discounts.cumsum()[np.minimum(relevant, len(discounts)) - 1]
    return {
        f"ndcg_at_{LIST_LENGTH}": UserScores(users, hits @ discounts / ideal),
        f"recall_at_{LIST_LENGTH}": UserScores(users, hits.sum(axis=1) / relevant),
    }


def _by_history(metrics: dict[str, UserScores], dataset: Dataset) -> dict[str, UserScores]:
    """If some users have no history, add each metric for them (``new_``) and for the others."""
    found, known = dict(metrics), has_history(dataset)
    for name, scores in metrics.items():
        new = ~known[scores.users]
        for group, its in {"new_": new, "history_": ~new}.items():
            if new.any() and its.any():
                found[group + name] = UserScores(
                    scores.users[its], scores.values[its], scores.squared
                )
    return found


def _sample(users: np.ndarray, items: int) -> np.ndarray:
    most = max(MIN_SAMPLED_USERS, MAX_SCORES // items)
    if len(users) <= most:
        return users
    _say_sampled(most, len(users))
    return np.sort(np.random.default_rng(0).choice(users, most, replace=False))


@cache  # a comparison ranks the same users many times
def _say_sampled(sample: int, users: int) -> None:
    log.info("NDCG and recall are measured on a fixed sample of %d of %d users.", sample, users)
