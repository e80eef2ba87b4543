"""How good a model is on held-out data."""

import logging
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import sparse

from sparsefed.data.split import Dataset
from sparsefed.model.ranking import top_items, touched
from sparsefed.model.saved import Model

log = logging.getLogger(__name__)

Part = Literal["validation", "test"]
LIST_LENGTH = 10
# Ranking costs users × items. Past this many scores (some seconds), a fixed sample of users stands
# for all of them.
MAX_SCORES = 10**9
MIN_SAMPLED_USERS = 2000


def evaluate(model: Model, dataset: Dataset, part: Part) -> dict[str, float]:
    """Every metric that applies, named like ``test_rmse``. An empty part has none."""
    metrics = rating_metrics(model, dataset, part) | ranking_metrics(model, dataset, part)
    return {f"{part}_{name}": value for name, value in metrics.items()}


def rating_metrics(model: Model, dataset: Dataset, part: Part) -> dict[str, float]:
    """RMSE and MAE, for explicit feedback. With new users, also their RMSE and the others'."""
    held = getattr(dataset, part)
    if model.feedback != "explicit" or not len(held):
        return {}
    errors = model.predict_rows(held.user, held.item) - held.value
    metrics = {"rmse": _rms(errors), "mae": float(np.abs(errors).mean())}
    for group, members in _groups(~has_history(dataset)[held.user]).items():
        metrics[f"{group}rmse"] = _rms(errors[members])
    return metrics


def ranking_metrics(
    model: Model, dataset: Dataset, part: Part, popularity: bool = True
) -> dict[str, float]:
    """NDCG and recall at 10 over all items, for the model and for the most popular items.

    Every held-out pair is relevant, and the items of the earlier parts are left out of the lists.
    ``new_`` is over the users with no training history, and ``history_`` over the others.
    """
    shape = len(dataset.users), len(dataset.items)
    wanted = touched(shape, getattr(dataset, part))
    users = _sample(np.flatnonzero(np.diff(wanted.indptr)), shape[1])
    if not len(users):
        return {}
    seen = touched(shape, dataset.train, *([dataset.validation] if part == "test" else []))
    scorers: dict[str, Callable[[np.ndarray], np.ndarray]] = {"": model.score_rows}
    if popularity:
        scorers["popularity_"] = lambda rows: np.tile(model.popularity, (len(rows), 1))
    groups = _groups(~has_history(dataset)[users])
    metrics = {}
    for scorer, score in scorers.items():
        for name, values in _list_quality(score, users, seen, wanted).items():
            for group, members in groups.items():
                metrics[f"{group}{scorer}{name}"] = float(values[members].mean())
    return metrics


def has_history(dataset: Dataset) -> np.ndarray:
    """Which users have a row in the training part."""
    return np.bincount(dataset.train.user, minlength=len(dataset.users)) > 0


def _list_quality(
    score: Callable[[np.ndarray], np.ndarray],
    users: np.ndarray,
    seen: sparse.csr_array,
    wanted: sparse.csr_array,
) -> dict[str, np.ndarray]:
    blocks = []
    for rows, items, scores in top_items(score, users, seen, LIST_LENGTH):
        found = wanted[np.repeat(rows, items.shape[1]), items.ravel()].reshape(items.shape)
        blocks.append(found & (scores > -np.inf))
    hits = np.concatenate(blocks)
    relevant = np.diff(wanted.indptr)[users]
    discounts = 1 / np.log2(np.arange(hits.shape[1]) + 2)
    ideal = discounts.cumsum()[np.minimum(relevant, len(discounts)) - 1]
    return {
        f"ndcg_at_{LIST_LENGTH}": hits @ discounts / ideal,
        f"recall_at_{LIST_LENGTH}": hits.sum(axis=1) / relevant,
    }


def _groups(new: np.ndarray) -> dict[str, np.ndarray]:
    groups = {"": np.ones(len(new), bool)}
    if new.any():
        groups |= {"new_": new, "history_": ~new}
    return {prefix: members for prefix, members in groups.items() if members.any()}


def _sample(users: np.ndarray, items: int) -> np.ndarray:
    most = max(MIN_SAMPLED_USERS, MAX_SCORES // items)
    if len(users) <= most:
        return users
    log.info("NDCG and recall are measured on a fixed sample of %d of %d users.", most, len(users))
    return np.sort(np.random.default_rng(0).choice(users, most, replace=False))


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
