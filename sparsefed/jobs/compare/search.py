"""One repeatable search, over both optimisers, that gives each compared model its settings."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.errors import TrainingError
from sparsefed.jobs.trials import (
    FACTORS,
    RATE,
    Fit,
    History,
    Trials,
    factor_range,
    rounded,
    setting,
    without,
)

OPTIMIZER, EPOCHS = "train.optimizer", "train.epochs"
OPTIMIZERS = ("adam", "gd")
# What suits one optimiser can ruin the other.
OPTIMIZERS_OWN = ("model.alpha", "model.beta", RATE)
# A step multiplies or divides one setting, in one pass over the settings for each of these.
STEPS = (4.0, 2.0, 1.4)
# A smaller relative gain is a plateau, and following it would waste trials or epochs.
LEAST_GAIN = 2e-4
RECENT = 0.2  # the share of its epochs over which a trial must have gained that much to go on
STRETCH = 10  # times train.epochs, for a trial that goes on gaining


@dataclass(frozen=True)
class Best(Fit):
    """The best training of a search, and the reasons to doubt that none is better."""

    edges: dict[str, str]
    """The keys whose best value is the "lowest" or the "highest" of several that were tried."""
    improving: bool
    """Whether its epochs ran out while validation was still gaining."""


def most_epochs(config: Config) -> int:
    """How long a trial may run. Without a search, the config decides."""
    if config.compare.trials == 1:
        return config.train.epochs
    return config.compare.epochs or STRETCH * config.train.epochs


def best_fit(trials: Trials, start: Config, shuffled: bool, budget: int) -> Best:
    """Train at most ``budget`` models, and return the best on validation.

    Each optimiser gets a third of them, and the one in the lead the rest. The first has the
    settings of ``start``, so the result is never worse than that on validation.
    """
    walks: list[_Walk] = []
    for config in islice(_starts(start), budget):
        walks.append(_Walk(trials, config, shuffled, lambda: min(walk.loss for walk in walks)))
    share = max(budget // 3, 1)
    left = budget - sum(walk.advance(share) for walk in walks)
    for walk in sorted(walks, key=lambda walk: walk.loss):
        left -= walk.advance(left)
    return min(walks, key=lambda walk: walk.loss).result()


def _starts(config: Config) -> Iterator[Config]:
    yield config
    own = [key for key in OPTIMIZERS_OWN if setting(config, key)]  # what is off stays off
    for optimizer in OPTIMIZERS:
        if optimizer != config.train.optimizer:
            yield load_config(without(config, *own), {OPTIMIZER: optimizer})


class _Walk:
    """Goes from ``start`` along one setting at a time, for as long as validation improves."""

    def __init__(
        self, trials: Trials, start: Config, shuffled: bool, least_loss: Callable[[], float]
    ) -> None:
        self._trials, self._shuffled, self._least_loss = trials, shuffled, least_loss
        self._start = self._config = trials.resolved(start)
        self._keys = trials.searched_keys(start)
        self._tried: set[tuple[float, ...]] = set()
        self._candidates = self._path()
        self._best: Fit | TrainingError | None = None
        self.loss = math.inf

    def advance(self, most: int) -> int:
        """Train up to ``most`` more models, and return how many there were."""
        before = len(self._tried)
        for config in islice(self._candidates, most):
            self._tried.add(self._point(config))
            longer = load_config(config, {EPOCHS: most_epochs(config)})
            loss, fit = self._trials.attempt(longer, self._shuffled, self._enough)
            if math.isinf(self.loss) or loss + LEAST_GAIN * abs(loss) < self.loss:
                self.loss, self._best, self._config = loss, fit, config
        return len(self._tried) - before

    def result(self) -> Best:
        fit = self._best
        if not isinstance(fit, Fit):
            raise fit or TrainingError("No setting was tried. Raise compare.trials.")
        epochs = len(fit.history)
        improving = epochs == fit.config.train.epochs and _pace(fit.history) > 0
        if fit.config.train.epochs != self._start.train.epochs:  # so that `train` gives this model
            fit = replace(fit, config=load_config(fit.config, {EPOCHS: epochs}))
        return Best(fit.config, fit.model, fit.history, fit.secure, self._edges(), improving)

    def _enough(self, history: History) -> bool:
        """Past train.epochs, a trial ends once it stops gaining, or is too slow to win."""
        if len(history) < self._start.train.epochs:
            return False
        pace, left = _pace(history), most_epochs(self._start) - len(history)
        rmse = history[-1].get("validation_rmse", -math.inf)
        return not pace or rmse - pace * left > self._least_loss()

    def _path(self) -> Iterator[Config]:
        yield self._config
        while math.isinf(self.loss) and (slower := self._scaled(RATE, 1 / STEPS[0])):
            yield slower
        for step in STEPS:
            for key in self._keys:
                if step == STEPS[0] and key.endswith("bias_penalty"):
                    continue  # their defaults are seldom far out
                # Too high a rate ends in ruin, and the secure products grow with the factors.
                first = step**-0.5 if key in (RATE, FACTORS) else step
                before = self._config
                yield from self._along(key, first)
                if self._config is before:
                    yield from self._along(key, 1 / first)

    def _along(self, key: str, factor: float) -> Iterator[Config]:
        while config := self._scaled(key, factor):
            yield config
            if self._config is not config:
                return

    def _scaled(self, key: str, factor: float) -> Config | None:
        """The best config with one setting scaled, unless that has been tried."""
        value = rounded(key, setting(self._config, key) * factor)
        if key == FACTORS:
            fewest, most = factor_range(self._start)
            value = min(max(value, fewest), most)
        config = load_config(self._config, {key: value})
        return None if self._point(config) in self._tried else config

    def _point(self, config: Config) -> tuple[float, ...]:
        return tuple(setting(config, key) for key in self._keys)

    def _edges(self) -> dict[str, str]:
        edges = {}
        for key, values in zip(self._keys, zip(*self._tried, strict=True), strict=True):
            best = setting(self._config, key)
            if best == min(values) < max(values):
                edges[key] = "lowest"
            elif min(values) < max(values) == best != rounded(key, best * STEPS[0]):
                edges[key] = "highest"  # and the key allows more
        return edges


def _pace(history: History) -> float:
    """The gain in an epoch, of the recent ones over as many before them. 0 on a plateau."""
    recent = math.ceil(RECENT * len(history))
    scores = [
        figures.get("validation_rmse", -figures.get("validation_margin", 0.0))
        for figures in history[-2 * recent :]
    ]
    now, before = min(scores[-recent:]), min(scores[:recent])
    return (before - now) / recent if now + LEAST_GAIN * abs(now) < before else 0.0
