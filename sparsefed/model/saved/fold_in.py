"""Vectors for users who are given by a few items, without training again.

The trained users' vectors, with their biases, give a Gaussian prior. Each given item is a noisy
look at one score, and the user gets the posterior mean. This needs no setting of the training.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy import sparse

from sparsefed.model.saved.arrays import ModelArrays

# The spread of a rating around its prediction, as a share of the scale: one star of five.
RATING_NOISE = 0.25
MOST_USERS = 20_000  # enough to estimate a covariance

AnyModel = TypeVar("AnyModel", bound=ModelArrays)
History = Mapping[int, float]  # the wanted score of each item's row


@dataclass(frozen=True, eq=False, repr=False)
class TastePrior:
    """What a whole model says of users in general. A user's row is its vector, then its bias."""

    covariance: np.ndarray
    """Of the trained users' rows."""
    items: np.ndarray
    """The items' vectors, with a column of ones that meets the user's bias."""
    noise: float
    """The variance of one look at a score."""

    @classmethod
    def of(cls, model: ModelArrays) -> Self:
        sample = np.flatnonzero(model.personal)
        sample = sample[:: len(sample) // MOST_USERS + 1]
        rows = np.c_[model.users.vectors[sample], model.users.biases[sample]].astype(np.float64)
        centred = rows - rows.mean(axis=0) if len(rows) else rows
        covariance = centred.T @ centred / max(len(rows), 1)
        items = np.c_[model.items.vectors[:-1], np.ones(len(model.items.ids))]
        if model.feedback == "explicit":
            low, high = model.scale
            return cls(covariance, items, (RATING_NOISE * (high - low)) ** 2)
        # A touch has no scale, so take the variance among users of a typical touched item's score.
        variances = (items @ covariance * items).sum(axis=1)
        return cls(covariance, items, float(variances @ model.popularity / model.popularity.sum()))


def fold_in(model: AnyModel, histories: Mapping[int, History], prior: TastePrior) -> AnyModel:
    """Move each user's row towards its history. This changes the model's arrays of users."""
    rows = np.array(list(histories))
    moves = np.array([_move(model, row, history, prior) for row, history in histories.items()])
    model.users.vectors[rows] += moves[:, :-1]
    model.users.biases[rows] += moves[:, -1]
    model.personal[rows] = True
    pairs = np.array([(row, item) for row, history in histories.items() for item in history]).T
    given = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), model.seen.shape)
    # What a user's friends say is in the vector from which it has just moved.
    friends = model.friends and model.friends.without(rows)
    return replace(model, seen=model.seen + given, friends=friends)


def _move(model: ModelArrays, row: int, history: History, prior: TastePrior) -> np.ndarray:
    """The posterior mean of one user's row, less the row as it is."""
    given, targets = list(history), np.array(list(history.values()))
    user = np.r_[model.users.vectors[row], model.users.biases[row]]
    scores = prior.items[given] @ user + model.items.biases[given]
    errors = targets - model.offset - scores
    # The items that shaped a trained user's vector hold it in place.
    earlier = model.seen.indices[model.seen.indptr[row] : model.seen.indptr[row + 1]]
    holding = prior.items[np.union1d(given, earlier) if model.personal[row] else given]
    ridge = max(prior.noise, float(np.finfo(np.float32).eps)) * np.eye(len(prior.covariance))
    system = prior.covariance @ (holding.T @ holding) + ridge
    return np.linalg.solve(system, prior.covariance @ (errors @ prior.items[given]))
