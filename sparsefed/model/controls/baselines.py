"""What a model of ratings has to beat: their mean, and a bias for each user and item."""

from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from sparsefed.data.ratings import Triples
from sparsefed.data.split import Dataset
from sparsefed.model.fitting.search import Point, best_on_grid, with_validation

# The search starts at these penalties, for users and for items, and doubles or halves them.
FIRST_PENALTIES = (5.0, 3.0)
REACH = range(-4, 6)
SWEEPS = 10  # of alternating least squares; more change RMSE by less than 0.0001

_penalties: WeakKeyDictionary[Dataset, tuple[float, float]] = WeakKeyDictionary()


def baselines(dataset: Dataset, part: Literal["validation", "test"]) -> dict[str, float]:
    """The RMSE on ``part`` of the training mean, and of biases alone. An empty part has none."""
    return {f"{name}_rmse": _rms(errors) for name, errors in baseline_errors(dataset, part).items()}


def baseline_errors(dataset: Dataset, part: Literal["validation", "test"]) -> dict[str, np.ndarray]:
    """Prediction minus truth for each rating of ``part``, under "mean" and "biases"."""
    held = getattr(dataset, part)
    if not len(held) or not len(dataset.train):
        return {}
    fitter = _BiasFitter(dataset)
    return {
        "mean": fitter.mean - held.value,
        "biases": fitter.biases(*bias_penalties(dataset)).errors(held),
    }


def bias_penalties(dataset: Dataset) -> tuple[float, float]:
    """The penalties on users' and items' biases with which biases alone validate best."""
    if dataset not in _penalties:
        judged = with_validation(dataset)
        fitter = _BiasFitter(judged)

        def at(point: Point) -> tuple[float, float]:
            return FIRST_PENALTIES[0] * 2.0 ** point[0], FIRST_PENALTIES[1] * 2.0 ** point[1]

        def loss(point: Point) -> float:
            return _rms(fitter.biases(*at(point)).errors(judged.validation))

        found = best_on_grid(loss, [REACH, REACH]) if len(judged.validation) else (0, 0)
        _penalties[dataset] = at(found)
    return _penalties[dataset]


def bias_residuals(dataset: Dataset) -> np.ndarray:
    """The errors that biases alone leave on the training part."""
    return _BiasFitter(dataset).biases(*bias_penalties(dataset)).errors(dataset.train)


def fitted_biases(dataset: Dataset) -> tuple[float, np.ndarray, np.ndarray]:
    """The mean rating, and the users' and items' biases, of the model of biases alone."""
    fitter = _BiasFitter(dataset)
    biases = fitter.biases(*bias_penalties(dataset))
    return fitter.mean, biases.users - fitter.mean, biases.items


@dataclass(frozen=True)
class _Biases:
    users: np.ndarray  # with the mean rating
    items: np.ndarray
    scale: tuple[float, float]

    def errors(self, held: Triples) -> np.ndarray:
        return np.clip(self.users[held.user] + self.items[held.item], *self.scale) - held.value


class _BiasFitter:
    """Fits user and item biases to the training part, for any penalties."""

    def __init__(self, dataset: Dataset) -> None:
        train, shape = dataset.train, (len(dataset.users), len(dataset.items))
        self.scale = dataset.scale
        self.mean = float(train.value.mean(dtype=np.float64))
        self._rated = sparse.csr_array((np.ones(len(train)), (train.user, train.item)), shape)
        centred = train.value.astype(np.float64) - self.mean
        sides = (train.user, shape[0]), (train.item, shape[1])
        self._counts = [np.bincount(rows, minlength=size) for rows, size in sides]
        self._sums = [np.bincount(rows, centred, size) for rows, size in sides]

    def biases(self, user_penalty: float, item_penalty: float) -> _Biases:
        users = np.zeros(self._rated.shape[0])
        for _ in range(SWEEPS):
            items = (self._sums[1] - self._rated.T @ users) / (self._counts[1] + item_penalty)
            users = (self._sums[0] - self._rated @ items) / (self._counts[0] + user_penalty)
        return _Biases(users + self.mean, items, self.scale)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))
