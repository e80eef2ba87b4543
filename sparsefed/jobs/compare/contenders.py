"""Trains the social model and its controls on each split, and scores them on the test part."""

import logging
import math
from dataclasses import replace
from operator import itemgetter

from sparsefed.compute.memory import limit_bytes
from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import TrainingError
from sparsefed.jobs.compare import report
from sparsefed.jobs.compare.report import ModelResults
from sparsefed.jobs.compare.search import EPOCHS, OPTIMIZER, best_fit, most_epochs
from sparsefed.jobs.trials import FACTORS, Fit, Trials, setting, without
from sparsefed.model.controls.baselines import baseline_errors
from sparsefed.model.controls.ease import ease_bytes, tuned_ease
from sparsefed.model.metrics import (
    UserScores,
    best_scored,
    error_terms,
    list_terms,
    most_popular,
    rating_terms,
)
from sparsefed.progress import bar
from sparsefed.tracking.run import Run, start_run

log = logging.getLogger(__name__)

BIASES = "model.biases"


class Contenders:
    """The rows of a comparison, which ``run`` fills."""

    def __init__(self, trials: Trials, parent: Run) -> None:
        self._trials, self._parent = trials, parent
        self._rows: dict[str, ModelResults] = {}
        self._searched: dict[bool, Fit] = {}  # this seed's best without links, by model.biases
        self._ease: tuple[Dataset, dict[str, UserScores], float] | None = None
        self.twin = report.PLAIN_MF
        """The control that differs from the social model in the graph alone."""

    def run(self) -> list[ModelResults]:
        trials = self._trials
        self._announce()
        with bar("Comparing", len(trials.seeds) * len(self._configs(trials.config))) as advance:
            for number, seed in enumerate(trials.seeds, start=1):
                log.info("%s %d of %d.", trials.unit.capitalize(), number, len(trials.seeds))
                self._searched.clear()
                for name, config in self._configs(
                    load_config(trials.config, {"seed": seed})
                ).items():
                    secure = name == report.SOCIAL and number <= config.compare.secure_seeds
                    title = f"{name}, {trials.unit} {number if trials.folds else seed}"
                    with start_run(trials.config, title, self._parent) as run:
                        fit = self._best(config, name == report.SHUFFLED, secure)
                        self._record(name, fit, run)
                    advance(1)
                self._score_baselines(fit)
        return sorted(self._rows.values(), key=lambda row: row.epsilon or 0)

    def _configs(self, config: Config) -> dict[str, Config]:
        """The models to train: the social one, its controls, and a private one for each ε."""
        # All start with the social model's optimiser and width, whether given or chosen.
        chosen = self._trials.resolved(config)
        config = load_config(
            config, {key: setting(chosen, key) for key in (OPTIMIZER, FACTORS, BIASES)}
        )
        self.twin = report.BIASED_MF if config.model.biases else report.PLAIN_MF
        configs = {report.SOCIAL: chosen, report.SHUFFLED: chosen}
        for name, biases in {report.PLAIN_MF: False, report.BIASED_MF: True}.items():
            same = name == self.twin or config.model.feedback == "implicit"
            start = config if same else without(config, "model.beta")  # biases want another penalty
            configs[name] = load_config(start, {"model.kind": "mf", BIASES: biases})
        for epsilon in sorted(set(config.compare.epsilons)):
            keys = {"privacy.release": "private", "privacy.epsilon": epsilon}
            configs[f"private, ε = {epsilon:g}"] = load_config(
                chosen, keys | {"protocol.name": "prepared"}
            )
        return configs

    def _announce(self) -> None:
        """Say how the links will be used, before they are."""
        trials, config = self._trials, self._trials.config
        if trials.reads_links:
            log.info("Both files are here, so settings are searched in the clear, in this process.")
        elif not trials.one_split and trials.trains_on_links(config):
            log.warning(
                "The links are remote, so each trial that uses them is a secure training with "
                "exact releases: up to %d trainings, of up to %d products each. compare.trials=1 "
                "keeps the config's settings and epochs.",
                2 * config.compare.trials * len(trials.seeds),
                math.ceil(most_epochs(config) / config.train.refresh),
            )
        elif not trials.one_split:
            log.warning(
                "The links are remote, so this makes up to %d trainings with exact releases.",
                2 * min(config.compare.trials, 2) * len(trials.seeds),
            )

    def _best(self, config: Config, shuffled: bool, secure: bool) -> Fit:
        """The model with the settings that validate best."""
        trials = self._trials
        if config.model.kind == "mf":
            return self._best_without_links(config)
        if secure and config.privacy.release == "private":
            trials.release(config, secure=True)  # the search and the shuffled graph then reuse it
        if trials.trains_on_links(config):
            best = best_fit(trials, config, shuffled, config.compare.trials)
        else:
            best = self._best_after_twin(config, shuffled)
        if secure and trials.local and config.privacy.release == "exact":
            again = trials.fit(best.config, secure=True)
            return replace(again, edges=best.edges, improving=best.improving)
        return best

    def _best_without_links(self, config: Config) -> Fit:
        if (biases := config.model.biases) not in self._searched:
            alone = load_config(config, {"model.kind": "mf"})
            self._searched[biases] = best_fit(self._trials, alone, False, config.compare.trials)
        return self._searched[biases]

    def _best_after_twin(self, config: Config, shuffled: bool) -> Fit:
        """Where the links come in only after training, try the twin's best settings and its own."""
        twin, keys = self._best_without_links(config), self._trials.searched_keys(config)
        found = {key: setting(twin.config, key) for key in (*keys, OPTIMIZER, EPOCHS)}
        tries = [load_config(config, found)]
        tries += [config] if any(setting(config, key) != found[key] for key in keys) else []
        _, best = min((self._trials.attempt(one, shuffled) for one in tries), key=itemgetter(0))
        if isinstance(best, TrainingError):
            raise best
        return replace(best, edges=twin.edges, improving=twin.improving)

    def _record(self, name: str, fit: Fit, run: Run) -> None:
        trials, config, model = self._trials, fit.config, fit.model
        epsilon = config.privacy.epsilon if name.startswith("private") else None
        row = self._row(name, uses_links=config.model.kind == "sorec", epsilon=epsilon)
        dataset = trials.dataset(config.seed)
        lists = list_terms(best_scored(model.score_rows), dataset, "test")
        row.add_scores(rating_terms(model, dataset, "test") | lists)
        keys = [*trials.searched_keys(config), FACTORS, OPTIMIZER, EPOCHS]
        row.settings.append({key: setting(config, key) for key in keys})
        row.secure.append(fit.secure)
        row.edges.append(fit.edges)
        row.improving.append(fit.improving)
        trials.describe(run, config)
        run.tags({"sparsefed.model": name, "sparsefed.secure": fit.secure})
        if row.uses_links and trials.reads_links and not fit.secure:
            run.show(protocol="in the clear")
        for epoch, figures in enumerate(fit.history, start=1):
            run.metrics(figures, epoch)
        run.metrics(row.metrics[-1], len(fit.history))

    def _score_baselines(self, fit: Fit) -> None:
        """Add the rows that have no vectors, on the split of ``fit``."""
        config, dataset = fit.config, self._trials.dataset(fit.config.seed)
        popular = most_popular(fit.model.popularity)
        self._row(report.POPULARITY).add_scores(list_terms(popular, dataset, "test"))
        if config.model.feedback == "explicit":
            errors = baseline_errors(dataset, "test")
            for name, key in {report.MEAN: "mean", report.BIASES: "biases"}.items():
                self._row(name).add_scores(error_terms(errors[key], dataset, "test"))
        elif ease_bytes(dataset) <= limit_bytes(config.compute):
            if self._ease is None or self._ease[0] is not dataset:  # seeds may share one split
                ease, penalty = tuned_ease(dataset)
                terms = list_terms(best_scored(ease.score_rows), dataset, "test")
                self._ease = dataset, terms, penalty
            self._row(report.EASE).add_scores(self._ease[1])
            self._row(report.EASE).settings.append({"penalty": self._ease[2]})

    def _row(
        self, name: str, uses_links: bool = False, epsilon: float | None = None
    ) -> ModelResults:
        return self._rows.setdefault(name, ModelResults(name, uses_links, epsilon))
