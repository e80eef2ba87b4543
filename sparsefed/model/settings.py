"""Values for the settings that the user left out, from the rating party's own data.

Each starts from a rule. Where trainings are cheap, a few of them then move it on the validation
part. The links and the test part play no role, and neither does ``train.epochs``, so that a run
which is resumed with more epochs equals one that had them from the start.
"""

import logging
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from torch import Tensor

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import TrainingError
from sparsefed.model.baselines import bias_penalties, bias_residuals
from sparsefed.model.fitting.assembly import assemble
from sparsefed.model.fitting.descent import Descent
from sparsefed.model.fitting.objectives import rating_unit
from sparsefed.model.fitting.search import Point, walk, with_validation
from sparsefed.model.fitting.threads import threads_for
from sparsefed.model.metrics import has_history, ranking_metrics

log = logging.getLogger(__name__)

ALPHA, BETA, RATE, *PENALTIES = CHOSEN_KEYS
Values = dict[str, float]

TRIAL_EPOCHS, TRIAL_PATIENCE = 100, 10
# Work is counted, never timed, so that every machine chooses alike. A unit is about a nanosecond.
BUDGET = 1.5e9
BUDGET_WITH_BIASES = 2.5e9  # where a wrong β costs most
EPOCH_WORK, ROW_WORK, RANKING_WORK = 2.5e5, 5, 8
FEWEST_TRIALS, MOST_TRIALS = 3, 12
FEWEST_HELD = 100  # ratings; fewer would choose by luck
# In a trial, users are pulled as if each had this many links, in and out, to random others.
ASSUMED_DEGREE = 20

_chosen: WeakKeyDictionary[Dataset, dict[str, Values]] = WeakKeyDictionary()


def resolve(config: Config, dataset: Dataset) -> Config:
    """``config`` with a value for each of ``CHOSEN_KEYS``. The keys that it sets are kept."""
    values = {key: flatten(config)[key] for key in CHOSEN_KEYS if not config.gives(key)}
    # Whoever states β has tuned it beside the default penalties on the biases.
    kept = PENALTIES if config.gives(BETA) or not _has_rating_biases(config) else []
    free = [key for key in values if key not in kept and (key != ALPHA or _is_social(config))]
    if free and len(dataset.train):
        name = repr((free, config.model, config.train, config.seed, config.limits))
        name += config.privacy.release
        known = _chosen.setdefault(dataset, {})
        if name not in known:
            with threads_for(dataset, config):
                known[name] = _choose(config, dataset, free)
            log.debug("Chose %s.", known[name])
        values |= known[name]
    return load_config(config, values)


def _choose(config: Config, dataset: Dataset, free: list[str]) -> Values:
    values = {key: flatten(config)[key] for key in CHOSEN_KEYS}
    values |= {key: value for key, value in _by_rule(config, dataset).items() if key in free}
    if config.train.optimizer == "gd" and RATE in free:
        values[RATE] = _stable_rate(config, dataset, values)
    values = _Search(config, dataset, values, free).best()
    if ALPHA in free:
        values[ALPHA] = _safe_alpha(config, dataset, values)
    return {key: _rounded(values[key]) for key in free}


def _by_rule(config: Config, dataset: Dataset) -> Values:
    """Starting values. β stays below the largest singular value of what the vectors fit.

    Past that value, the best vectors are 0.
    """
    if config.model.feedback == "implicit":
        beta = min(4.0, _spectral_norm(dataset, np.ones(len(dataset.train))) / 6)
        return {ALPHA: beta / 80, BETA: beta, RATE: 0.03}
    if not config.model.biases:
        # β pulls every score toward 0, so it is small. Small steps let a lone model stop in time.
        return {ALPHA: 2.0, BETA: 0.1, RATE: 0.03 if _is_social(config) else 0.01}
    errors = bias_residuals(dataset) / rating_unit(dataset.scale)
    beta = min(15 * float(errors.std()), _spectral_norm(dataset, errors) / 2)
    penalties = dict(zip(PENALTIES, bias_penalties(dataset), strict=True))
    return {ALPHA: 1.0, BETA: max(beta, 0.1), RATE: 0.06, **penalties}


def _stable_rate(config: Config, dataset: Dataset, values: Values) -> float:
    """A rate below 2 / the loss's largest curvature, where gradient descent would diverge."""
    train, model = dataset.train, config.model
    busiest = float(np.bincount(train.user).max() + np.bincount(train.item).max())
    if model.feedback == "implicit":
        curvature = 3 * _spectral_norm(dataset, np.ones(len(train)))
        pairs = model.unobserved_weight * (len(dataset.users) + len(dataset.items))
        curvature += model.biases * (busiest + pairs)
    else:  # without biases, a vector's squared length is about the size of a rating
        size = np.abs(train.value).mean(dtype=np.float64) / rating_unit(dataset.scale)
        curvature = busiest * (1 if model.biases else max(float(size), 1))
    return 1.55 / (curvature + values[BETA] + model.biases * max(values[key] for key in PENALTIES))


def _safe_alpha(config: Config, dataset: Dataset, values: Values) -> float:
    alpha = values[ALPHA]
    if config.train.optimizer == "gd":  # the term's curvature is about α/2 × the largest degree
        degree = min(config.limits.max_degree, 2 * len(dataset.users))
        alpha = min(alpha, 1 / (values[RATE] * degree))
    if not config.model.symmetrize and _predicts_ratings(config) and not config.model.biases:
        # The directed formula shifts the scores of users whose links mostly go one way.
        alpha = min(alpha, 1) / 10
    return alpha


class _Search:
    """Trial trainings without the links, around ``start``."""

    def __init__(self, config: Config, dataset: Dataset, start: Values, free: list[str]) -> None:
        self._config, self._start = config, start
        self._stops_early = len(dataset.validation) > 0
        self._dataset = data = with_validation(dataset)
        model = config.model
        # With biases, the trials train alone: a real graph can only add to their regularising.
        self._pulls = _is_social(config) and _predicts_ratings(config) and not model.biases
        self._pulls &= config.train.optimizer == "adam"
        plain = _predicts_ratings(config) and not model.biases
        axes = {BETA: (4.0, range(4)) if plain else (1.7, range(-6, 5)), RATE: (2.0, range(-3, 3))}
        if config.train.optimizer == "gd":
            axes[RATE] = (1.5, range(-3, 2))
        self._axes = {key: axis for key, axis in axes.items() if key in free}
        rows = len(data.train) + ROW_WORK * (len(data.users) + len(data.items))
        self._epoch_work = EPOCH_WORK + 1.2 * rows * model.factors
        self._ranking_work = (
            RANKING_WORK * len(data.users) * len(data.items) * (not _predicts_ratings(config))
        )
        self._left = BUDGET_WITH_BIASES if _has_rating_biases(config) else BUDGET
        self._trials = 0

    def best(self) -> Values:
        held = int(has_history(self._dataset)[self._dataset.validation.user].sum())
        most = TRIAL_EPOCHS * self._epoch_work + self._ranking_work
        if not self._axes or held < FEWEST_HELD or FEWEST_TRIALS * most > self._left:
            return self._start
        # A step has to gain this share of the score, which is about the noise in a difference.
        gain = (0.1 if _predicts_ratings(self._config) else 0.5) / math.sqrt(held)
        reach = [steps for _, steps in self._axes.values()]
        return self._at(
            walk(self._loss, reach, gain, lambda: self._left > 0 and self._trials < MOST_TRIALS)
        )

    def _at(self, point: Point) -> Values:
        steps = zip(self._axes.items(), point, strict=True)
        return self._start | {
            key: _rounded(self._start[key] * factor**step) for (key, (factor, _)), step in steps
        }

    def _loss(self, point: Point) -> float:
        """The logarithm of RMSE, or minus that of NDCG, for the model that a run would keep."""
        patience = TRIAL_PATIENCE if self._stops_early else None
        length = {"train.epochs": TRIAL_EPOCHS, "train.patience": patience}
        config = load_config(self._config, {**self._at(point), **length})
        descent, errors = Descent(self._dataset, config), []
        self._trials += 1
        try:
            while not descent.done:
                self._left -= self._epoch_work
                errors.append(descent.step(self._pull(config)).get("validation_rmse", 0.0))
        except TrainingError:
            return math.inf
        if _predicts_ratings(config):
            return math.log((min(errors) if self._stops_early else errors[-1]) + 1e-9)
        self._left -= self._ranking_work
        users, items = (t.numpy() for t in (descent.best if self._stops_early else descent.tables))
        objective = descent.objective
        model = assemble(self._dataset, objective, users, items, objective.has_history.numpy())
        found = ranking_metrics(model, self._dataset, "validation", False)
        return -math.log(found.get("history_ndcg_at_10", found["ndcg_at_10"]) + 1e-9)

    def _pull(self, config: Config) -> Callable[[Tensor], Tensor] | None:
        weight = config.model.alpha / 2 * ASSUMED_DEGREE
        return (lambda users: (users - users.mean(dim=0)).mul_(weight)) if self._pulls else None


def _spectral_norm(dataset: Dataset, values: np.ndarray) -> float:
    """The largest singular value of the training part's matrix, to a few per cent."""
    train, shape = dataset.train, (len(dataset.users), len(dataset.items))
    matrix = sparse.csr_array((values, (train.user, train.item)), shape)
    vector, size = np.random.default_rng(0).standard_normal(shape[1]), 0.0
    for _ in range(15):
        vector = matrix.T @ (matrix @ vector)
        size = math.sqrt(np.square(vector).sum())
        vector /= size or 1
    return math.sqrt(size)


def _is_social(config: Config) -> bool:
    """Whether the links take part in the training. Under a private release they do not."""
    model = config.model
    return model.kind == "sorec" and model.alpha > 0 and config.privacy.release == "exact"


def _predicts_ratings(config: Config) -> bool:
    return config.model.feedback == "explicit"


def _has_rating_biases(config: Config) -> bool:
    return _predicts_ratings(config) and config.model.biases


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
