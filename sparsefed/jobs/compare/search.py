"""Finds each compared model's best settings on the validation part."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import itemgetter

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.errors import TrainingError
from sparsefed.jobs.compare.lineup import without_graph
from sparsefed.jobs.trials.fit import Fit, History
from sparsefed.jobs.trials.runner import Trials
from sparsefed.jobs.trials.settings import (
    ALPHA,
    BETA,
    EPOCHS,
    FACTORS,
    OPTIMIZER,
    RATE,
    factor_range,
    rounded,
    setting,
)
from sparsefed.model.defaults.settings import without
from sparsefed.model.fitting.search import CompassSearch, Point
from sparsefed.model.modes import mode_of
from sparsefed.tracking.runs_table import model_name

RIVALS = {"adam": "gd", "gd": "adam"}
# The keys that each optimiser chooses afresh, since what suits one can ruin the other.
OPTIMIZERS_OWN = (ALPHA, BETA, RATE)
# A step multiplies or divides one setting, in one pass over the settings for each of these.
STEPS = (4.0, 2.0, 1.4)
# ALS starts near its best, and its trials are wide and slow. It keeps the width, and has one pass.
ALS_STEPS = (1.6,)
# A smaller relative gain is a plateau, and following it would waste trials or epochs.
LEAST_GAIN = 2e-4
RECENT = 0.2  # the share of its epochs over which a trial must have gained that much to go on
STRETCH = 10  # times train.epochs, for a trial that goes on gaining


class SplitSearch:
    """Finds each model's best settings on one split. No model without a graph is searched twice."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._best_without_graph: dict[str, Fit] = {}  # by the model's name

    def best(self, config: Config, shuffled: bool) -> Fit:
        """Return the model that validates best among those tried, starting from ``config``."""
        if not mode_of(config).uses_links:
            return self._without_graph(config)
        if self._trials.trains_on_links(config):
            return best_fit(self._trials, config, shuffled, config.compare.trials)
        return self._following_twin(config, shuffled)

    def _without_graph(self, config: Config) -> Fit:
        if (name := model_name(config)) not in self._best_without_graph:
            found = best_fit(self._trials, config, False, config.compare.trials)
            self._best_without_graph[name] = found
        return self._best_without_graph[name]

    def _following_twin(self, config: Config, shuffled: bool) -> Fit:
        """Try only the best settings of the same model with no graph, and the config's own.

        This is for models whose links come in after training, so that their vectors are the twin's.
        """
        twin, keys = self._without_graph(without_graph(config)), self._trials.searched_keys(config)
        twins_settings = {key: setting(twin.config, key) for key in (*keys, OPTIMIZER, EPOCHS)}
        candidates = [load_config(config, twins_settings)]
        if any(setting(config, key) != twins_settings[key] for key in keys):
            candidates.append(config)
        attempts = (self._trials.attempt(candidate, shuffled) for candidate in candidates)
        _, best = min(attempts, key=itemgetter(0))
        if isinstance(best, TrainingError):
            raise best
        return best.with_search_findings_of(twin)


def most_epochs(config: Config) -> int:
    """How long a trial may run. Without a search, the config decides."""
    if config.compare.trials == 1:
        return config.train.epochs
    return config.compare.epochs or STRETCH * config.train.epochs


def best_fit(trials: Trials, start: Config, shuffled: bool, budget: int) -> Fit:
    """Train at most ``budget`` models, and return the best on validation.

    Adam and gradient descent get a third of them each, and the one in the lead the rest. ALS runs
    alone. The first has the settings of ``start``, so the result validates no worse than that.
    """
    searches: list[_TrialSearch] = []
    for config in islice(_starts(start, trials.resolved(start).train.optimizer), budget):
        searches.append(
            _TrialSearch(trials, config, shuffled, lambda: min(search.least for search in searches))
        )
    share = max(budget // 3, 1)
    left = budget - sum(search.advance(share) for search in searches)
    for search in sorted(searches, key=lambda search: search.least):
        left -= search.advance(left)
    return min(searches, key=lambda search: search.least).result()


def _starts(config: Config, optimizer: str) -> list[Config]:
    if optimizer not in RIVALS:
        return [config]
    own = [key for key in OPTIMIZERS_OWN if setting(config, key)]  # what is off stays off
    return [config, load_config(without(config, *own), {OPTIMIZER: RIVALS[optimizer]})]


class _TrialSearch(CompassSearch):
    """One optimiser's search, which can be paused. A point has a value for each searched key."""

    def __init__(
        self, trials: Trials, start: Config, shuffled: bool, lead: Callable[[], float]
    ) -> None:
        self._trials, self._shuffled, self._lead = trials, shuffled, lead
        self._start, self._keys = trials.resolved(start), trials.searched_keys(start)
        super().__init__(
            tuple(setting(self._start, key) for key in self._keys), self._train, _beats
        )
        self._points = self._path()
        self._fit: Fit | TrainingError = TrainingError("No setting was tried.")

    def advance(self, most: int) -> int:
        """Train up to ``most`` more models, and return how many there were."""
        return len(list(islice(self._points, most)))

    def result(self) -> Fit:
        if isinstance(fit := self._fit, TrainingError):
            raise fit
        epochs = len(fit.history)
        improving = epochs == fit.config.train.epochs and _pace(fit.history) > 0
        if fit.config.train.epochs != self._start.train.epochs:  # so that `train` gives this model
            fit = replace(fit, config=load_config(fit.config, {EPOCHS: epochs}))
        return replace(fit, keys_at_search_limit=self._edges(), still_improving=improving)

    def _train(self, point: Point) -> float:
        keys = dict(zip(self._keys, point, strict=True)) | {EPOCHS: most_epochs(self._start)}
        config = load_config(self._start, keys)
        loss, fit = self._trials.attempt(config, self._shuffled, self._enough)
        if _beats(loss, self.least):
            self._fit = fit
        return loss

    def _enough(self, history: History) -> bool:
        """Past train.epochs, a trial ends once it stops gaining, or is too slow to win."""
        if len(history) < self._start.train.epochs:
            return False
        pace, left = _pace(history), most_epochs(self._start) - len(history)
        rmse = history[-1].get("validation_rmse", -math.inf)
        return not pace or rmse - pace * left > self._lead()

    def _path(self) -> Iterator[Point]:
        yield self.visit(self.best)
        als = self._start.train.optimizer == "als"
        if not als:
            slower = self.along(self._keys.index(RATE), partial(self._scaled, RATE, 1 / STEPS[0]))
            while math.isinf(self.least) and (point := next(slower, None)):
                yield point
        for step in ALS_STEPS if als else STEPS:
            for axis, key in enumerate(self._keys):
                if als and key == FACTORS:
                    continue
                if step == STEPS[0] and key.endswith("bias_penalty"):
                    continue  # their defaults are seldom far out
                # Too high a rate ends in ruin, and the secure products grow with the factors.
                first = step**-0.5 if key in (RATE, FACTORS) else step
                yield from self.along(axis, partial(self._scaled, key, first))

    def _scaled(self, key: str, first: float, value: float, direction: int) -> float:
        value = rounded(key, value * first**-direction)
        fewest, most = factor_range(self._start)
        return min(max(value, fewest), most) if key == FACTORS else value

    def _edges(self) -> dict[str, str]:
        edges = {}
        for key, best, *values in zip(self._keys, self.best, *self.tried, strict=True):
            if best == min(values) < max(values):
                edges[key] = "lowest"
            elif min(values) < max(values) == best != rounded(key, best * STEPS[0]):
                edges[key] = "highest"  # and the key allows more
        return edges


def _beats(loss: float, least: float) -> bool:
    """After a training that diverged, any other is a step forward."""
    return math.isinf(least) or loss + LEAST_GAIN * abs(loss) < least


def _pace(history: History) -> float:
    """How much the validation score has lately gained in an epoch. 0 on a plateau."""
    recent = math.ceil(RECENT * len(history))
    scores = [
        figures.get("validation_rmse", -figures.get("validation_margin", 0.0))
        for figures in history[-2 * recent :]
    ]
    now, before = min(scores[-recent:]), min(scores[:recent])
    return (before - now) / recent if _beats(now, before) else 0.0
