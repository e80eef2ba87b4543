"""A search for the best settings with Optuna. It never looks at the test part."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from sparsefed.config.load import dump_config, load_config
from sparsefed.config.redaction import public_config
from sparsefed.config.schema import Config
from sparsefed.errors import ConfigError, TrainingError
from sparsefed.files import atomic_write
from sparsefed.jobs.ignored_keys import say_ignored
from sparsefed.jobs.trials.runner import Trials
from sparsefed.jobs.trials.settings import FACTORS, factor_range, rounded, setting
from sparsefed.model.modes import mode_of
from sparsefed.party.rating.series.folder import has_series
from sparsefed.progress import track
from sparsefed.runs.folder import open_report_folder
from sparsefed.runs.formats import write_json
from sparsefed.tracking.run import Run, start_run
from sparsefed.tracking.runs_table import child_name, run_name

log = logging.getLogger(__name__)

Trial = dict[str, Any]  # its settings and its score
BEST_CONFIG, REPORT = "best.yaml", "tune.json"
# Each setting is searched from its value in the config divided by this to that value times this.
PENALTY_RANGE = 30.0
RANGES = {
    "train.learning_rate": 5.0,
    "model.unobserved_weight": 5.0,
    "model.user_bias_penalty": 5.0,
    "model.item_bias_penalty": 5.0,
}


@dataclass(frozen=True)
class Tuning:
    """What ``tune`` found. A score is the validation RMSE or NDCG, or None if it diverged."""

    config_path: Path
    metric: str
    first_score: float | None
    best_score: float
    best_settings: dict[str, float]
    how: str
    spending: str
    """What it cost of the privacy budget, in words. Empty if nothing."""


def tune(config: Config, out: Path | None = None) -> Tuning:
    """Try ``tune.trials`` settings, the config's own first, and write the best as a config."""
    say_ignored(mode_of(config), searches=True)
    explicit = config.model.feedback == "explicit"
    metric = "validation_rmse" if explicit else "validation_ndcg_at_10"
    with open_report_folder(out, "tune", BEST_CONFIG) as folder, Trials(config, folder) as trials:
        if not len(trials.dataset(config.seed).validation):
            raise ConfigError("split.validation: tune scores on this part alone. Set it to 0.1.")
        how = _how(trials)
        log.info(how)
        with start_run(config, run_name(config, "tune")) as run:
            trials.describe(run, config)
            best, tried = _search(trials, metric, run)
            run.metrics({metric: best["score"]})
            run.artifact(folder / BEST_CONFIG)
            releases = trials.releases
            spent = {
                "epsilon_charged": releases.epsilon_charged,
                "epsilon_left": releases.epsilon_left,
            }
            content = {"metric": metric, "how": how, "best": best, "trials": tried}
            run.artifact(write_json(folder / REPORT, content | {"privacy": spent}))
    scores = tried[0]["score"], best["score"]
    return Tuning(folder / BEST_CONFIG, metric, *scores, best["settings"], how, releases.spending)


def _search(trials: Trials, metric: str, parent: Run) -> tuple[Trial, list[Trial]]:
    """The best trial, and all of them in order."""
    config = trials.resolved(trials.config)
    space = _space(config, trials.searched_keys(config))
    study, tried, best, least = _new_study(config.seed), [], None, math.inf
    study.enqueue_trial({key: setting(config, key) for key in space})
    for number in track(range(config.tune.trials), "Tuning", config.tune.trials):
        trial = study.ask(space)
        settings = {key: rounded(key, x) if number else x for key, x in trial.params.items()}
        candidate = load_config(config, settings)
        with start_run(candidate, child_name(config, f"trial {number + 1}"), parent) as run:
            trials.describe(run, candidate)
            loss, outcome = trials.attempt(candidate)
            score = abs(loss) if math.isfinite(loss) else None
            run.metrics({metric: score})
        study.tell(trial, loss)
        tried.append({"settings": settings, "score": score})
        if loss < least:  # written at once, so that an interrupted search keeps its best
            least, best = loss, tried[-1]
            _write_best(candidate, trials.folder)
    if best is None:
        raise TrainingError(str(outcome))
    return best, tried


def _space(config: Config, keys: list[str]) -> dict[str, BaseDistribution]:
    """Log-uniform ranges around the config's values. A setting of 0 is off, and stays off."""
    space: dict[str, BaseDistribution] = {}
    for key in keys:
        value, reach = setting(config, key), RANGES.get(key, PENALTY_RANGE)
        if key == FACTORS:
            space[key] = IntDistribution(*factor_range(config), log=True)
        elif value:
            space[key] = FloatDistribution(value / reach, rounded(key, value * reach), log=True)
    return space


def _how(trials: Trials) -> str:
    """A sentence on how the trials get at the links."""
    config = trials.config
    if not trials.mode.uses_links:
        return "Trials use no links."
    if trials.reads_links:
        return "Trials run in the clear, in this process, because both files are here."
    if config.privacy.reuse is not None:
        return "All trials use the stored private release, and spend no privacy budget."
    if trials.one_split:
        return "One private release is asked of the social party, and all trials use it."
    return f"Each trial is a training with the social party, under `{config.protocol.name}`."


def _write_best(config: Config, folder: Path) -> None:
    if has_series(folder):  # training on the result then spends nothing more
        config = load_config(config, {"privacy.reuse": str(folder.resolve())})
    with atomic_write(folder / BEST_CONFIG) as file:
        file.write(dump_config(public_config(config)).encode())


def _new_study(seed: int) -> optuna.Study:
    """A seeded study, made without Optuna's announcement of it."""
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed % 2**32))
    optuna.logging.set_verbosity(before)
    return study
