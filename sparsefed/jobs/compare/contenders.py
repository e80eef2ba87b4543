"""Trains the social model and its controls on each split, and scores them on the test part."""

import logging
import math
import time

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
                resolved_config = trials.resolved(config)
                self.twin = model_name(without_graph(resolved_config))
                contenders, search = lineup(config, resolved_config), SplitSearch(trials)
                is_secure_split = number <= config.compare.secure_seeds
                for contender in contenders:
                    fit = self._train(contender, search, is_secure_split)
                    advance(1 / len(contenders))
                # Every model of a split holds the same counts of its items, so the last will do.
                self._baselines.score(trials.dataset(seed), fit.model.popularity)
        rows = [*self._trained_rows.values(), *self._baselines.rows]
        return sorted(rows, key=lambda row: row.epsilon or 0)  # the private rows come last

    def _train(self, contender: Contender, search: SplitSearch, is_secure_split: bool) -> Fit:
        """Find one model's best settings on this split, and record the model that they give.

        On a secure split, the social model uses the real protocol even with both files here.
        """
        trials, config, began = self._trials, contender.config, time.time()
        runs_securely = is_secure_split and contender.name == SOCIAL
        if runs_securely and trials.mode.is_private:
            trials.release(config, secure=True)  # the search and the shuffled graph then reuse it
        fit = search.best(config, contender.shuffled)
        if runs_securely and trials.mode.opens_products and not trials.is_remote:
            results = self._repeat_securely(fit, began)
        else:
            results = [(fit, self._score_and_log(fit, contender.name, began))]
        if is_secure_split and config.compare.protocols:
            self._add_to_paper_table(contender.name, results)
        # They are all one model. The row takes a secure training of it, if there is one.
        fit, scores = max(results, key=lambda result: result[0].secure)
        self._add_to_row(contender, fit, scores)
        return fit

    def _repeat_securely(self, clear: Fit, began: float) -> list[tuple[Fit, TestScores]]:
        """Train the model that was found in the clear again, under each protocol in turn.

        With ``compare.protocols``, the results begin with the clear run's own. Without that key,
        the only result is that under ``protocol.name``.
        """
        trials, config = self._trials, clear.config
        configs, results = [config], []
        if protocol_names := dict.fromkeys(config.compare.protocols):  # each once, in order
            configs = [load_config(config, {"protocol.name": name}) for name in protocol_names]
            results.append((clear, self._score_and_log(clear, SOCIAL, began)))
            if config.seed == trials.seeds[0]:
                splits = min(config.compare.secure_seeds, len(trials.seeds))
                announce_secure_runs(configs, clear, len(trials.graphs.links), splits)
        for secure_config in configs:
            log.info("Training the social model under `%s`.", secure_config.protocol.name)
            began = time.time()
            fit = trials.fit(secure_config, secure=True).with_search_findings_of(clear)
            results.append((fit, self._score_and_log(fit, SOCIAL, began)))
        return results

    def _add_to_paper_table(self, row_name: str, results: list[tuple[Fit, TestScores]]) -> None:
        """File each training of the social model or of plain MF under its line."""
        if row_name not in (SOCIAL, PLAIN_MF):
            return
        for fit, scores in results:
            training = Training.of(fit, self._trials.dataset(fit.config.seed), means(scores))
            if row_name == PLAIN_MF:
                self.paper_table.plain_mf.append(training)
            elif fit.used_protocol:
                self.paper_table.add_secure(training)
            else:
                self.paper_table.clear.append(training)

    def _score_and_log(self, fit: Fit, row_name: str, began: float) -> TestScores:
        """Score a model on the test part, and log it as an MLflow run that began at ``began``."""
        trials, config = self._trials, fit.config
        dataset = trials.dataset(config.seed)
        scores = _test_scores(fit, dataset)
        name = model_name(config) if row_name == SOCIAL and fit.used_protocol else row_name
        if len(trials.seeds) > 1:
            number = trials.seeds.index(config.seed) + 1 if trials.folds else config.seed
            name += f", {trials.unit} {number}"
        with start_run(trials.config, child_name(config, name), self._parent, began=began) as run:
            trials.describe(run, config)
            run.tags({"sparsefed.model": row_name, "sparsefed.secure": fit.secure})
            if colour := COLOURS.get(row_name):
                run.tags({"mlflow.runColor": colour})
            if mode_of(config).uses_links and trials.reads_links and not fit.used_protocol:
                run.show(protocol="in the clear")
            log_training(run, fit, dataset, means(scores))
        return scores

    def _add_to_row(self, contender: Contender, fit: Fit, scores: TestScores) -> None:
        """Add one more split's scores and settings to the model's row of the main table."""
        name, config = contender.name, fit.config
        new_row = ModelResults(name, mode_of(config).uses_links, contender.epsilon)
        row = self._trained_rows.setdefault(name, new_row)
        row.add_scores(scores)
        keys = [*self._trials.searched_keys(config), FACTORS, OPTIMIZER, EPOCHS]
        row.settings.append({key: setting(config, key) for key in keys})
        row.secure.append(fit.secure)
        row.edges.append(fit.keys_at_search_limit)
        row.improving.append(fit.still_improving)

    def _say_how_links_are_used(self) -> None:
        """Tell the user beforehand, since every exact release gives away more of the links."""
        trials, config = self._trials, self._trials.config
        if trials.reads_links:
            if config.compare.trials > 1:
                log.info(
                    "Both files are here, so settings are searched in the clear, in this process."
                )
        elif trials.mode.opens_products:
            resolved_config, splits = trials.resolved(config), len(trials.seeds)
            _warn_of_exact_releases(resolved_config, splits, trials.trains_on_links(config))


def _test_scores(fit: Fit, dataset: Dataset) -> TestScores:
    lists = list_scores(best_scored(fit.model.score_rows), dataset, "test")
    return rating_scores(fit.model, dataset, "test") | lists


def _warn_of_exact_releases(config: Config, splits: int, trains_on_links: bool) -> None:
    """Say how many trainings will open exact products with a remote social party."""
    searches = 2 * splits  # the social model's and the shuffled graph's
    if trains_on_links:
        log.warning(
            "The links are remote, so each trial that uses them is a secure training with "
            "exact releases: up to %d trainings, of up to %d products each. compare.trials=1 "
            "keeps the config's settings and epochs.",
            searches * config.compare.trials,
            math.ceil(most_epochs(config) / config.train.refresh),
        )
    else:
        # A search then tries two settings: the best found without the graph, and the config's.
        settings_tried = min(config.compare.trials, 2)
        log.warning(
            "The links are remote, so this makes up to %d trainings with exact releases.",
            searches * settings_tried,
        )
