"""The social model beside its controls, on the same splits."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.sets.demo import DEMO_DIR
from sparsefed.errors import ConfigError
from sparsefed.jobs.compare import report
from sparsefed.jobs.compare.plots import plot_epsilons, plot_models
from sparsefed.jobs.compare.report import Comparison, ModelResults
from sparsefed.jobs.compare.search import EPOCHS, OPTIMIZER, best_fit, most_epochs
from sparsefed.jobs.trials import Fit, Trials, setting, without
from sparsefed.model.baselines import baseline_errors
from sparsefed.model.metrics import best_scored, error_terms, list_terms, most_popular, rating_terms
from sparsefed.progress import bar
from sparsefed.runs.folder import open_report_folder
from sparsefed.runs.formats import write_json
from sparsefed.tracking.run import Run, start_run

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)

REPORT = "compare.json"


@dataclass(frozen=True)
class _Entry:
    """A model to train, and where its results go."""

    row: ModelResults
    config: Config
    shuffled: bool = False


def compare(
    config: str | PathLike[str] | Mapping[str, Any] | Config,
    out: str | PathLike[str] | None = None,
    ratings: "DataFrame | None" = None,
    links: "DataFrame | None" = None,
) -> Comparison:
    """Score the social model, the same on a shuffled graph, plain and biased MF, and popularity.

    Each model gets the same search for each seed or fold, on its validation part. The arguments
    are those of ``train``. Print the result for the table and the verdict.
    """
    settings = load_config(config, {"model.kind": "sorec"})  # type: ignore[arg-type]
    entries = _entries(settings)
    with open_report_folder(None if out is None else Path(out), "compare", REPORT) as folder:
        trials = Trials(settings, folder, ratings, links, settings.compare.folds)
        _check(trials)
        with start_run(settings, folder.resolve().name) as run:
            trials.describe(run, settings)
            with trials:
                rows = _run_entries(entries, trials, run)
            return _publish(_comparison(rows, trials), trials, run)


def _entries(config: Config) -> list[_Entry]:
    """The social model, its trained controls, and a private model for each ε asked for."""

    def without_links(biases: bool) -> Config:
        same = biases == config.model.biases or config.model.feedback == "implicit"
        start = config if same else without(config, "model.beta")  # biases want another penalty
        return load_config(start, {"model.kind": "mf", "model.biases": biases})

    entries = [
        _Entry(ModelResults(report.SOCIAL, uses_links=True), config),
        _Entry(ModelResults(report.SHUFFLED, uses_links=True), config, shuffled=True),
        _Entry(ModelResults(report.PLAIN_MF), without_links(False)),
        _Entry(ModelResults(report.BIASED_MF), without_links(True)),
    ]
    for epsilon in sorted(set(config.compare.epsilons)):
        changes = {"privacy.release": "private", "privacy.epsilon": epsilon}
        private = load_config(config, {**changes, "protocol.name": "prepared"})
        entries.append(_Entry(ModelResults(f"private, ε = {epsilon:g}", True, epsilon), private))
    return entries


def _check(trials: Trials) -> None:
    config = trials.config
    if config.compare.epsilons and not trials.reads_links:
        raise ConfigError(
            "compare.epsilons needs a new release for each value and seed, so it runs only where "
            "both files are here. Leave it out, or leave out peer.address and privacy.reuse."
        )
    if trials.folds and trials.one_split:
        raise ConfigError(
            "compare.folds: a private release is made from one training part. A stored one would "
            "carry its ratings into the other folds' tests, and new ones would cost "
            f"{trials.folds} times privacy.epsilon. Leave compare.folds out, and use compare.seeds."
        )
    dataset = trials.dataset(config.seed)
    if not len(dataset.test):
        raise ConfigError(
            "split.test: compare needs a test part. Set it to 0.2, or give data.test."
        )
    if not len(dataset.validation) and config.compare.trials > 1:
        raise ConfigError(
            "split.validation: compare chooses each model's settings on the validation part. "
            "Set it to 0.1, or keep the config's settings with compare.trials=1."
        )


def _run_entries(entries: list[_Entry], trials: Trials, parent: Run) -> list[ModelResults]:
    config = trials.config
    _announce(trials)
    seeds, unit = trials.seeds, trials.unit
    simple = {name: ModelResults(name) for name in (report.POPULARITY, report.MEAN, report.BIASES)}
    with bar("Comparing", len(seeds) * len(entries)) as advance:
        for number, seed in enumerate(seeds):
            log.info("%s %d of %d.", unit.capitalize(), number + 1, len(seeds))
            dataset = trials.dataset(seed)
            for entry in entries:
                secure = entry.row.name == report.SOCIAL and number < config.compare.secure_seeds
                name = f"{entry.row.name}, {unit} {number + 1 if trials.folds else seed}"
                with start_run(config, name, parent) as run:
                    best = _search(entry, trials, seed, secure)
                    lists = list_terms(best_scored(best.model.score_rows), dataset, "test")
                    entry.row.add_scores(rating_terms(best.model, dataset, "test") | lists)
                    _record(trials, entry.row, best, run)
                advance(1)
            popular = most_popular(best.model.popularity)
            simple[report.POPULARITY].add_scores(list_terms(popular, dataset, "test"))
            if config.model.feedback == "explicit":
                errors = baseline_errors(dataset, "test")
                simple[report.MEAN].add_scores(error_terms(errors["mean"], dataset, "test"))
                simple[report.BIASES].add_scores(error_terms(errors["biases"], dataset, "test"))
    rows = [*(entry.row for entry in entries), *(row for row in simple.values() if row.metrics)]
    return sorted(rows, key=lambda row: row.epsilon or 0)


def _announce(trials: Trials) -> None:
    """Say how the search will get at the links, before it does."""
    config = trials.config
    if trials.reads_links:
        log.info("Both files are here, so settings are searched in the clear, in this process.")
    elif not trials.one_split:
        log.warning(
            "The links are remote, so each trial that uses them is a secure training with exact "
            "releases: up to %d trainings, of up to %d products each. compare.trials=1 keeps the "
            "config's settings and epochs.",
            2 * config.compare.trials * len(trials.seeds),
            math.ceil(most_epochs(config) / config.train.refresh),
        )


def _search(entry: _Entry, trials: Trials, seed: int, secure: bool) -> Fit:
    config = load_config(entry.config, {"seed": seed})
    budget = config.compare.trials
    if secure and config.privacy.release == "private":
        trials.release(config, secure=True)  # the search and the shuffled graph then reuse it
    best = best_fit(trials, config, entry.shuffled, budget)
    if secure and config.privacy.release == "exact" and trials.local:
        again = trials.fit(best.config, secure=True)
        return replace(best, model=again.model, history=again.history, secure=again.secure)
    return best


def _record(trials: Trials, row: ModelResults, best: Fit, run: Run) -> None:
    metrics = row.metrics[-1]
    keys = [*trials.searched_keys(best.config), OPTIMIZER, EPOCHS]
    row.settings.append({key: setting(best.config, key) for key in keys})
    row.secure.append(best.secure)
    row.edges.append(best.edges)
    row.improving.append(best.improving)
    trials.describe(run, best.config)
    run.tags({"sparsefed.model": row.name, "sparsefed.secure": best.secure})
    if row.uses_links and trials.reads_links and not best.secure:
        run.show(protocol="in the clear")
    for epoch, figures in enumerate(best.history, start=1):
        run.metrics(figures, epoch)
    run.metrics(metrics, len(best.history))
    _show_new_users(run, best.config, metrics)


def _show_new_users(run: Run, config: Config, metrics: dict[str, float]) -> None:
    new = metrics.get("test_new_ndcg_at_10")
    if config.model.feedback == "implicit" and config.split.new_users and new is not None:
        run.show(score=f"NDCG@10 {metrics['test_ndcg_at_10']:.4f}, new users {new:.4f}")


def _comparison(rows: list[ModelResults], trials: Trials) -> Comparison:
    config = trials.config
    # Unless users are held out whole, the few who happen to have no history make a poor sample.
    new = config.split.new_users > 0 or config.data.test is not None
    columns = [
        metric
        for metric in report.LABELS
        if all(metric in seed for seed in rows[0].metrics) and (new or "_new_" not in metric)
    ]
    headline = "test_rmse" if config.model.feedback == "explicit" else "test_ndcg_at_10"
    if config.split.new_users and headline != "test_rmse" and "test_new_ndcg_at_10" in columns:
        headline = "test_new_ndcg_at_10"
    return Comparison(
        folder=trials.folder,
        rows=rows,
        seeds=trials.seeds,
        columns=columns,
        headline=headline,
        protocol="tallies" if config.privacy.release == "private" else config.protocol.name,
        stored_release=trials.one_split and config.privacy.reuse is not None,
        notes=_notes(rows, trials),
        folds=trials.folds,
        twin=report.BIASED_MF if config.model.biases else report.PLAIN_MF,
        epsilon_charged=trials.epsilon_charged,
        epsilon_left=trials.epsilon_left,
    )


def _notes(rows: list[ModelResults], trials: Trials) -> list[str]:
    config, social = trials.config, rows[0]
    seeds, unit = len(trials.seeds), trials.unit
    notes = ["The data is synthetic."] if config.data.dir == DEMO_DIR else []
    notes.append(
        f"Test part, mean ± standard deviation over {seeds} {unit}s."
        if seeds > 1
        else "Test part, one seed."
    )
    if config.compare.trials > 1:
        where = ", in the clear" if trials.reads_links and config.privacy.release == "exact" else ""
        notes.append(f"Each model had the same search on the validation part{where}.")
    if config.model.feedback == "explicit":
        notes.append(
            "Lists are sorted by predicted rating. model.feedback=implicit trains for NDCG."
        )
    if config.privacy.release == "private" and config.privacy.epsilon is not None:
        notes.append(f"The social model has a private release at ε = {config.privacy.epsilon:g}.")
    if trials.spending:
        notes.append(trials.spending)
    if trials.one_split and seeds > 1:
        notes.append("All seeds share one split and one release. Only starts and shuffles differ.")
    elif seeds > 1 and (config.data.test is not None or config.split.by != "random"):
        notes.append("All seeds share one test part.")
    if any(social.secure) and not all(social.secure):
        notes.append(f"The social model's other {unit}s ran in the clear, on the same integers.")
    epochs_key = "compare.epochs" if config.compare.trials > 1 else EPOCHS
    return notes + report.search_notes(rows, unit, epochs_key)


def _publish(comparison: Comparison, trials: Trials, run: Run) -> Comparison:
    folder, social = comparison.folder, comparison[report.SOCIAL]
    write_json(folder / REPORT, comparison.as_dict())  # before anything can wait for MLflow
    run.artifact(plot_models(comparison, folder / "compare.png"))
    if trials.config.compare.epsilons:
        run.artifact(plot_epsilons(comparison, folder / "epsilon.png"))
    means = {metric: social.mean(metric) for metric in comparison.columns}
    run.metrics(means)
    _show_new_users(run, trials.config, means)
    run.metrics({"total_bytes": trials.traffic, "epsilon_charged": trials.epsilon_charged})
    run.tags({"mlflow.note.content": comparison.verdict})
    comparison = replace(comparison, mlflow_run_id=run.id)
    run.artifact(write_json(folder / REPORT, comparison.as_dict()))
    return comparison
