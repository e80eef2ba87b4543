"""``compare``: the social model beside its controls, on the same splits."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.ratings import load_ratings
from sparsefed.data.sets.demo import DEMO_DIR
from sparsefed.errors import ConfigError
from sparsefed.jobs.compare import report
from sparsefed.jobs.compare.contenders import Contenders
from sparsefed.jobs.compare.gain import FEWEST_USERS
from sparsefed.jobs.compare.publish import REPORT, publish
from sparsefed.jobs.compare.report import Comparison, ModelResults
from sparsefed.jobs.compare.welcomed import compare_welcomed
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.jobs.trials.runner import Trials
from sparsefed.jobs.trials.settings import EPOCHS
from sparsefed.model.modes import mode_of
from sparsefed.model.saved import load_model
from sparsefed.protocols import registry
from sparsefed.runs.folder import open_report_folder
from sparsefed.tracking.run import start_run
from sparsefed.tracking.runs_table import run_name

if TYPE_CHECKING:
    from pandas import DataFrame

PLAIN_MF_NOTE = "Plain MF has no graph, no biases and no blend. "
BIASES_NOTE = "Biased MF adds biases."
BLEND_NOTE = "Biased MF adds both, and blended MF only the blend."


def compare(
    config: str | PathLike[str] | Mapping[str, Any] | Config,
    out: str | PathLike[str] | None = None,
    ratings: "DataFrame | None" = None,
    links: "DataFrame | None" = None,
    welcomed: str | PathLike[str] | None = None,
) -> Comparison:
    """Score the social model beside the same on a shuffled graph, and beside models with no graph.

    Each model gets the same search for each seed or fold, on its validation part. The arguments
    are those of ``train``. Print the result for the table and the verdict.

    With ``welcomed``, a private run's folder, nothing is trained or spent: the lists that this run
    gave its welcomed users are scored against what they like in the config's ratings.
    """
    settings = load_config(config, {"model.kind": "sorec"})  # type: ignore[arg-type]
    say_ignored(mode_of(settings), searches=True)
    with open_report_folder(None if out is None else Path(out), "compare", REPORT) as folder:
        if welcomed is not None:
            return _welcomed(settings, folder, ratings, welcomed)
        trials = Trials(settings, folder, ratings, links, settings.compare.folds)
        _check(trials)
        with start_run(settings, run_name(settings, "compare")) as run:
            trials.describe(run, settings)
            contenders = Contenders(trials, run)
            with trials:
                rows = contenders.run()
            run.metrics({"total_bytes": trials.traffic})
            comparison = _comparison(rows, contenders, trials)
            run.show(protocol=comparison.protocol)
            return publish(comparison, run)


def _welcomed(
    config: Config, folder: Path, frame: "DataFrame | None", source: str | PathLike[str]
) -> Comparison:
    model = load_model(source)
    if model.feedback != config.model.feedback:
        raise ConfigError(
            f"model.feedback: {source} was trained on {model.feedback} feedback. Set the key to "
            "that, so that today's ratings are read as the run's were."
        )
    # Newcomers have few ratings, and the filter would leave only the keenest of them.
    ratings = load_ratings(load_config(config, {"data.min_interactions": 0}), frame)
    comparison = compare_welcomed(model, ratings, config.seed, folder)
    with start_run(config, run_name(config, "welcomed users")) as run:
        run.config(config)
        return publish(comparison, run)


def _check(trials: Trials) -> None:
    """Refuse a comparison that cannot be made, before anything is trained or spent."""
    config = trials.config
    if config.compare.protocols:
        _check_protocols(trials)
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


def _check_protocols(trials: Trials) -> None:
    config = trials.config
    for name in config.compare.protocols:
        registry.get(name, "compare.protocols")
    if not trials.mode.opens_products:
        raise ConfigError(
            "compare.protocols: a private release uses tallies, and none of these protocols. "
            "Leave the key out, or set privacy.release=exact."
        )
    if not config.compare.secure_seeds:
        raise ConfigError(
            "compare.protocols: compare.secure_seeds=0 lets nothing run under them. Set it to 1."
        )
    if trials.is_remote and set(config.compare.protocols) != {config.protocol.name}:
        raise ConfigError(
            "compare.protocols: with a remote social party, a comparison has one session, under "
            f"protocol.name. Set the key to [{config.protocol.name}], or leave out peer.address."
        )


def _comparison(rows: list[ModelResults], contenders: Contenders, trials: Trials) -> Comparison:
    config = trials.config
    # Unless users are held out whole, those who happen to have no history are seldom a fair sample.
    new = rows[0].by_user.get("test_new_ndcg_at_10", [])
    enough = any(len(seed.users) >= FEWEST_USERS for seed in new)
    apart = config.split.new_users > 0 or config.data.test is not None or enough
    columns = [
        metric
        for metric in (*report.OVERALL, *(report.APART if apart else ()))
        if all(metric in seed for seed in rows[0].metrics)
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
        protocol=", ".join(contenders.paper_table.secure) or trials.mode.label,
        stored_release=trials.reuses_release,
        notes=_notes(rows, trials),
        folds=trials.folds,
        twin=contenders.twin,
        epsilon_charged=trials.releases.epsilon_charged,
        epsilon_left=trials.releases.epsilon_left,
        paper_table=contenders.paper_table,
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
    notes.append(PLAIN_MF_NOTE + (BLEND_NOTE if config.model.blend else BIASES_NOTE))
    if config.compare.trials > 1:
        where = ", in the clear" if trials.reads_links and trials.mode.opens_products else ""
        notes.append(f"Each model's settings were chosen on the validation part{where}.")
    if config.model.feedback == "explicit":
        notes.append(
            "Lists are sorted by predicted rating. model.feedback=implicit trains for NDCG."
        )
    elif all(row.name != report.EASE for row in rows):
        notes.append("EASE is left out: this many users and items would take too much memory.")
    if trials.mode.is_private and config.privacy.epsilon is not None:
        notes.append(f"The social model has a private release at ε = {config.privacy.epsilon:g}.")
    if trials.releases.spending:
        notes.append(trials.releases.spending)
    elif trials.mode.is_private or config.compare.epsilons:
        notes.append("No social party's privacy budget was charged.")
    if trials.one_split and seeds > 1:
        notes.append("All seeds share one split and one release. Only starts and shuffles differ.")
    elif seeds > 1 and (config.data.test is not None or config.split.by != "random"):
        notes.append("All seeds share one test part.")
    if any(social.secure) and not all(social.secure):
        notes.append(f"The social model's other {unit}s ran in the clear, on the same integers.")
    epochs_key = "compare.epochs" if config.compare.trials > 1 else EPOCHS
    return notes + report.search_notes(rows, unit, epochs_key)
