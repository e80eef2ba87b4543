"""Trains the social model and its controls on each split, and scores them on the test part."""

import logging
import math
import time
from dataclasses import replace

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.jobs.compare.baselines import Baselines
from sparsefed.jobs.compare.forecast import announce_secure_runs
from sparsefed.jobs.compare.lineup import Contender, lineup, without_graph
from sparsefed.jobs.compare.paper_table import PaperTable, Training
from sparsefed.jobs.compare.publish import log_training
from sparsefed.jobs.compare.report import SHUFFLED, SOCIAL, ModelResults
from sparsefed.jobs.compare.search import SplitSearch, most_epochs
from sparsefed.jobs.trials.fit import Fit
from sparsefed.jobs.trials.runner import Trials
from sparsefed.jobs.trials.settings import EPOCHS, FACTORS, OPTIMIZER, setting
from sparsefed.model.metrics import UserScores, best_scored, list_scores, means, rating_scores
from sparsefed.model.modes import mode_of
from sparsefed.progress import bar
from sparsefed.tracking.run import Run, start_run
from sparsefed.tracking.runs_table import BIASED_MF, BLENDED_MF, PLAIN_MF, child_name, model_name

log = logging.getLogger(__name__)

TestScores = dict[str, UserScores]
# Left to itself, MLflow may give two curves nearly the same colour.
COLOURS = {
    SOCIAL: "#1f77b4",
    SHUFFLED: "#9467bd",
    PLAIN_MF: "#ff7f0e",
    BIASED_MF: "#2ca02c",
    BLENDED_MF: "#8c564b",
}


class Contenders:
    """Runs one comparison. Each trained model becomes an MLflow run below ``parent``."""

    def __init__(self, trials: Trials, parent: Run) -> None:
        self._trials, self._parent = trials, parent
        self._trained_rows: dict[str, ModelResults] = {}
        self._baselines = Baselines(trials.config)
        self.paper_table = PaperTable()
        """The trainings on the splits that ran under ``compare.protocols``."""
        self.twin = PLAIN_MF
        """The control that differs from the social model in the graph alone."""

    def run(self) -> list[ModelResults]:
        """Train and score every model on every split, and return the table's rows."""
        trials = self._trials
        self._say_how_links_are_used()
        with bar("Comparing", len(trials.seeds)) as advance:
            for number, seed in enumerate(trials.seeds, start=1):
                if len(trials.seeds) > 1:
                    log.info("%s %d of %d.", trials.unit.capitalize(), number, len(trials.seeds))
                config = load_config(trials.config, {"seed": seed})
                social = trials.resolved(config)
                self.twin = model_name(without_graph(social))
                contenders, search = lineup(config, social), SplitSearch(trials)
                for contender in contenders:
                    fit = self._train(contender, search, number <= config.compare.secure_seeds)
                    advance(1 / len(contenders))
                self._baselines.score(trials.dataset(seed), fit.model.popularity)
        rows = [*self._trained_rows.values(), *self._baselines.rows]
        return sorted(rows, key=lambda row: row.epsilon or 0)  # the private rows come last

    def _train(self, contender: Contender, search: SplitSearch, is_secure_split: bool) -> Fit:
        """Find one model's best settings on this split, and record the model that they give."""
        trials, config, began = self._trials, contender.config, time.time()
        wants_protocol = is_secure_split and contender.name == SOCIAL
        if wants_protocol and trials.mode.is_private:
            trials.release(config, secure=True)  # the search and the shuffled graph then reuse it
        fit = search.best(config, contender.shuffled)
        if wants_protocol and trials.mode.opens_products and not trials.is_remote:
            fit, scores = self._repeat_securely(fit, began)
        else:
            scores = self._score_and_log(fit, contender.name, began)
        self._add_to_row(contender, fit, scores)
        if is_secure_split and config.compare.protocols:
            if contender.name == PLAIN_MF:
                self.paper_table.plain_mf.append(self._training(fit, scores))
            elif wants_protocol and trials.is_remote:  # where every training is a secure one
                self.paper_table.add_secure(self._training(fit, scores))
        return fit

    def _repeat_securely(self, clear: Fit, began: float) -> tuple[Fit, TestScores]:
        """Train the model found in the clear again under each protocol, and return the first.

        Without ``compare.protocols``, the one protocol is ``protocol.name``.
        """
        trials, config = self._trials, clear.config
        listed = list(dict.fromkeys(config.compare.protocols))
        configs = [load_config(config, {"protocol.name": name}) for name in listed] or [config]
        if listed:
            scores = self._score_and_log(clear, SOCIAL, began)
            self.paper_table.clear.append(self._training(clear, scores))
            if config.seed == trials.seeds[0]:
                splits = min(config.compare.secure_seeds, len(trials.seeds))
                announce_secure_runs(configs, clear, len(trials.graphs.links), splits)
        results = []
        for secure_config in configs:
            log.info("Training the social model under `%s`.", secure_config.protocol.name)
            began = time.time()
            fit = trials.fit(secure_config, secure=True)
            scores = self._score_and_log(fit, SOCIAL, began)
            results.append((replace(fit, edges=clear.edges, improving=clear.improving), scores))
            if listed:
                self.paper_table.add_secure(self._training(fit, scores))
        return results[0]

    def _score_and_log(self, fit: Fit, row_name: str, began: float) -> TestScores:
        """Score a model on the test part, and log it as an MLflow run that began at ``began``."""
        trials, config = self._trials, fit.config
        dataset = trials.dataset(config.seed)
        scores = _test_scores(fit, dataset)
        used_protocol = fit.secure or fit.cost.total_bytes > 0  # `plain` is one, and is not secure
        name = model_name(config) if row_name == SOCIAL and used_protocol else row_name
        if len(trials.seeds) > 1:
            number = trials.seeds.index(config.seed) + 1 if trials.folds else config.seed
            name += f", {trials.unit} {number}"
        with start_run(trials.config, child_name(config, name), self._parent, began=began) as run:
            trials.describe(run, config)
            run.tags({"sparsefed.model": row_name, "sparsefed.secure": fit.secure})
            if colour := COLOURS.get(row_name):
                run.tags({"mlflow.runColor": colour})
            if mode_of(config).uses_links and trials.reads_links and not used_protocol:
                run.show(protocol="in the clear")
            log_training(run, fit, dataset, means(scores))
        return scores

    def _add_to_row(self, contender: Contender, fit: Fit, scores: TestScores) -> None:
        name, config = contender.name, fit.config
        new_row = ModelResults(name, mode_of(config).uses_links, contender.epsilon)
        row = self._trained_rows.setdefault(name, new_row)
        row.add_scores(scores)
        keys = [*self._trials.searched_keys(config), FACTORS, OPTIMIZER, EPOCHS]
        row.settings.append({key: setting(config, key) for key in keys})
        row.secure.append(fit.secure)
        row.edges.append(fit.edges)
        row.improving.append(fit.improving)

    def _training(self, fit: Fit, scores: TestScores) -> Training:
        return Training.of(fit, self._trials.dataset(fit.config.seed), means(scores))

    def _say_how_links_are_used(self) -> None:
        """Tell the user beforehand, since every exact release gives away more of the links."""
        trials, config = self._trials, self._trials.config
        if trials.reads_links:
            if config.compare.trials > 1:
                log.info(
                    "Both files are here, so settings are searched in the clear, in this process."
                )
        elif trials.mode.opens_products:
            _warn_of_exact_releases(config, len(trials.seeds), trials.trains_on_links(config))


def _test_scores(fit: Fit, dataset: Dataset) -> TestScores:
    lists = list_scores(best_scored(fit.model.score_rows), dataset, "test")
    return rating_scores(fit.model, dataset, "test") | lists


def _warn_of_exact_releases(config: Config, splits: int, trains_on_links: bool) -> None:
    searches = 2 * splits  # the social model's and the shuffled graph's
    if trains_on_links:
        log.warning(
            "The links are remote, so each trial that uses them is a secure training with "
            "exact releases: up to %d trainings, of up to %d products each. compare.trials=1 "
            "keeps the config's settings and epochs.",
            searches * config.compare.trials,
            math.ceil(most_epochs(config) / config.train.refresh),
        )
    else:  # a search then tries only its twin's best settings and its own
        log.warning(
            "The links are remote, so this makes up to %d trainings with exact releases.",
            searches * min(config.compare.trials, 2),
        )
