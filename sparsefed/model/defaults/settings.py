"""Values for the settings that the user left out, from the rating party's own data.

Each starts from a rule. Where trainings are cheap, a few of them then move it on the validation
part. The links and the test part play no role, and neither does ``train.epochs``, so that a run
which is resumed with more epochs equals one that had them from the start.
"""

import logging
import math
from typing import Any
from weakref import WeakKeyDictionary

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import TrainingError
from sparsefed.model.blend.evidence import FEWEST_HELD, can_blend
from sparsefed.model.defaults import rules
from sparsefed.model.defaults.rules import ALPHA, BETA, BIASES, PENALTIES, RATE, UNOBSERVED, Values
from sparsefed.model.fitting.als import make_descent
from sparsefed.model.fitting.assembly import assemble
from sparsefed.model.fitting.descent import SocialGradient
from sparsefed.model.fitting.search import Point, best_on_grid, with_validation
from sparsefed.model.fitting.threads import threads_for
from sparsefed.model.metrics import has_history, ranking_metrics

log = logging.getLogger(__name__)

TRIAL_EPOCHS, ALS_TRIAL_EPOCHS, TRIAL_PATIENCE = 100, 15, 10
# Work is counted, never timed, so that every machine chooses alike. A unit is about a nanosecond.
BUDGET = 1.5e9
BUDGET_WITH_BIASES = 2.5e9  # where a wrong β costs most
ALS_BUDGETS = {"explicit": 1.2e9, "implicit": 5e9}
EPOCH_WORK, ROW_WORK, RANKING_WORK = 2.5e5, 5, 8
ALS_EPOCH_WORK, ALS_RATING_WORK, ALS_ROW_WORK = 2e6, 5, 60
FEWEST_TRIALS, MOST_TRIALS = 3, 12
UNBIASED_MARGIN = 0.02  # of RMSE, by which a model must win to go without biases
# In a trial, users are pulled as if each had this many links, in and out, to random others.
ASSUMED_DEGREE = 20

_chosen: WeakKeyDictionary[Dataset, dict[str, dict[str, Any]]] = WeakKeyDictionary()


def resolve(config: Config, dataset: Dataset, opens_products: bool) -> Config:
    """``config`` with a value for each of ``CHOSEN_KEYS``. The keys that it sets are kept.

    Call it through ``Mode.resolved``, which knows whether the training ``opens_products``.
    """
    left_out = [key for key in CHOSEN_KEYS if not config.gives(key)]
    if left_out and len(dataset.train):
        name = repr(
            (left_out, config.model, config.train, config.seed, config.limits, opens_products)
        )
        known = _chosen.setdefault(dataset, {})
        if name not in known:
            known[name] = _choose(config, dataset, opens_products)
            log.debug("Chose %s.", known[name])
        config = load_config(config, known[name])
    flat = flatten(config)
    return load_config(config, {key: flat[key] for key in left_out})


def without(config: Config, *keys: str) -> Config:
    """``config`` as if the user had left these keys out."""
    tree = config.model_dump(exclude_unset=True)
    for section, name in (key.split(".") for key in keys):
        tree.get(section, {}).pop(name, None)
    return load_config(tree).named(config.name)


def _choose(config: Config, dataset: Dataset, opens_products: bool) -> dict[str, Any]:
    form = rules.form_by_rule(config, dataset)
    if form["train.optimizer"] == "als" and can_blend(config, dataset):
        form[ALPHA] = 0.0  # the blend does the social term's work, in fewer products
    form = {key: value for key, value in form.items() if not config.gives(key)}
    values, loss = _choose_numbers(load_config(config, form), dataset, opens_products)
    if form.get(BIASES) and math.isfinite(loss):
        unbiased = form | {BIASES: False}
        other, other_loss = _choose_numbers(load_config(config, unbiased), dataset, opens_products)
        if other_loss < loss - UNBIASED_MARGIN:
            return unbiased | other
    return form | values


def _choose_numbers(config: Config, dataset: Dataset, opens_products: bool) -> tuple[Values, float]:
    """The numbers that were left out, and their validation loss: infinite if none was tried."""
    flat, keys = flatten(config), (ALPHA, BETA, RATE, UNOBSERVED, *PENALTIES)
    is_social = opens_products and config.model.alpha > 0
    # Whoever states β has tuned it beside the default penalties on the biases.
    kept = [*PENALTIES] if config.gives(BETA) else []
    kept += [] if is_social else [ALPHA]
    kept += [RATE] if config.train.optimizer == "als" else [UNOBSERVED]
    by_rule = rules.numbers_by_rule(config, dataset, is_social)
    free = [key for key in by_rule if not config.gives(key) and key not in kept]
    values = {key: by_rule[key] if key in free else flat[key] for key in keys}
    if config.train.optimizer == "gd" and RATE in free:
        values[RATE] = rules.stable_rate(config, dataset, values)
    with threads_for(dataset, config):
        values, loss = _SettingsSearch(config, dataset, values, free, is_social).best()
    if ALPHA in free:
        values[ALPHA] = rules.safe_alpha(config, dataset, values)
    return {key: _rounded(values[key]) for key in free}, loss


class _SettingsSearch:
    """Trial trainings without the links, around ``start``."""

    def __init__(
        self, config: Config, dataset: Dataset, start: Values, free: list[str], is_social: bool
    ) -> None:
        self._config, self._start = config, start
        self._stops_early = len(dataset.validation) > 0
        self._dataset = data = with_validation(dataset)
        self._ratings = rules.predicts_ratings(config)
        model, optimizer = config.model, config.train.optimizer
        plain = self._ratings and not model.biases
        # With biases, the trials train alone: a real graph can only add to their regularising.
        self._pulls = is_social and plain and optimizer == "adam"
        rows = len(data.users) + len(data.items)
        if optimizer == "als":
            axes = {BETA: (1.4, range(-6, 5)), UNOBSERVED: (2.0, range(-3, 2))}
            self._epochs, self._left = ALS_TRIAL_EPOCHS, ALS_BUDGETS[model.feedback]
            each_factor = ALS_RATING_WORK * len(data.train) + ALS_ROW_WORK * rows
            self._epoch_work = ALS_EPOCH_WORK + each_factor * model.factors
        else:
            axes = {
                BETA: (4.0, range(4)) if plain else (1.7, range(-6, 5)),
                RATE: (1.5, range(-3, 2)) if optimizer == "gd" else (2.0, range(-3, 3)),
            }
            self._epochs = TRIAL_EPOCHS
            self._left = BUDGET_WITH_BIASES if self._ratings and model.biases else BUDGET
            self._epoch_work = (
                EPOCH_WORK + 1.2 * (len(data.train) + ROW_WORK * rows) * model.factors
            )
        self._axes = {key: axis for key, axis in axes.items() if key in free}
        self._ranking_work = RANKING_WORK * len(data.users) * len(data.items) * (not self._ratings)
        self._losses: dict[Point, float] = {}

    def best(self) -> tuple[Values, float]:
        held = int(has_history(self._dataset)[self._dataset.validation.user].sum())
        most = self._epochs * self._epoch_work + self._ranking_work
        if not self._axes or held < FEWEST_HELD or FEWEST_TRIALS * most > self._left:
            return self._start, math.inf
        # A step has to gain this share of the score, which is about the noise in a difference.
        gain = (0.1 if self._ratings else 0.5) / math.sqrt(held)
        point = best_on_grid(
            lambda point: self._losses.setdefault(point, self._loss(point)),
            [steps for _, steps in self._axes.values()],
            gain,
            lambda: self._left > 0 and len(self._losses) < MOST_TRIALS,
        )
        return self._at(point), self._losses[point]

    def _at(self, point: Point) -> Values:
        steps = zip(self._axes.items(), point, strict=True)
        return self._start | {
            key: _rounded(self._start[key] * factor**step) for (key, (factor, _)), step in steps
        }

    def _loss(self, point: Point) -> float:
        """The logarithm of RMSE, or minus that of NDCG, for the model that a run would keep."""
        patience = TRIAL_PATIENCE if self._stops_early else None
        length = {"train.epochs": self._epochs, "train.patience": patience}
        config = load_config(self._config, {**self._at(point), **length})
        descent, errors = make_descent(self._dataset, config), []
        try:
            while not descent.done:
                self._left -= self._epoch_work
                errors.append(descent.step(self._pull(config)).get("validation_rmse", 0.0))
        except TrainingError:
            return math.inf
        if self._ratings:
            return math.log((min(errors) if self._stops_early else errors[-1]) + 1e-9)
        self._left -= self._ranking_work
        tables = descent.best if self._stops_early else descent.tables
        model = assemble(self._dataset, descent.objective, tables)
        found = ranking_metrics(model, self._dataset, "validation", False)
        return -math.log(found.get("history_ndcg_at_10", found["ndcg_at_10"]) + 1e-9)

    def _pull(self, config: Config) -> SocialGradient | None:
        weight = config.model.alpha / 2 * ASSUMED_DEGREE
        pull = SocialGradient(lambda users: (users - users.mean(dim=0)).mul_(weight))
        return pull if self._pulls else None


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
