"""One more batch of a run's series, in which only new users ask."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.lists import read_users
from sparsefed.data.typed_ids import as_ids
from sparsefed.errors import ConfigError, DataError
from sparsefed.files import locked
from sparsefed.model.newcomers import series_folder
from sparsefed.model.newcomers.series import Series
from sparsefed.model.newcomers.serving import Reader
from sparsefed.model.release import TALLIES_FILE
from sparsefed.model.saved import Model, load_model
from sparsefed.party.graph import Cost
from sparsefed.runs import resume
from sparsefed.runs.folder import CONFIG, DECODER, MODEL, RESULT, RunFolder
from sparsefed.tracking.run import start_run


@dataclass(frozen=True)
class Welcome:
    """What became of the distinct users, and what it cost."""

    added: int
    known: int
    """Skipped, as the model serves them already."""
    unanswered: int
    """Unknown to the social party. They get the popular items, and can be welcomed again."""
    secure_seconds: float
    total_bytes: int
    epsilon_left: float | None


def welcome(
    run: str | PathLike[str],
    users: str | PathLike[str] | Iterable[object],
    overrides: Sequence[str] | Mapping[str, Any] = (),
) -> Welcome:
    """Ask the social party about new users, and add them to the model of a finished private run.

    ``users`` is a file with one id a line, or the ids themselves. ``overrides`` may change what a
    resume may, such as ``peer.address``. After any failure, the same call finishes the work.
    """
    folder = RunFolder(Path(run).expanduser(), resumed=True)
    config = settings_for(folder.path, overrides)
    ids = _distinct(users, config)
    with locked(folder.path):
        model, reader = load_model(folder.path), Reader.load(folder / DECODER)
        series, costs = Series.load(folder / TALLIES_FILE), list[Cost]()
        new = [ids[at] for at in np.flatnonzero(~_served(model, ids)).tolist()]
        if new:
            with series_folder.holding(config, folder.path, folder.path) as held:
                held.on_cost = costs.append
                held.finish_pending()
                if batch := held.series.welcome_batch(new):
                    held.ask(batch)
                held.store(held.series.welcoming(new))
            series = replace(held.series, deal=series.deal)  # this run's split stays as it was
            series.save(folder / TALLIES_FILE)
            model = reader.welcome(model, series, new)
            model.save(folder / MODEL)
            with start_run(config, folder.path.resolve().name, folder=folder.path) as tracked:
                tracked.model(folder / MODEL)
    added = int(_served(model, new).sum())
    return Welcome(
        added=added,
        known=len(ids) - len(new),
        unanswered=len(new) - added,
        secure_seconds=sum(cost.secure_seconds for cost in costs),
        total_bytes=sum(cost.total_bytes for cost in costs),
        epsilon_left=series.epsilon_left,
    )


def settings_for(run: Path, overrides: Sequence[str] | Mapping[str, Any]) -> Config:
    """The run's own config with the overrides, if the run can take new users."""
    if not ((run / CONFIG).is_file() and (run / RESULT).is_file()):
        raise DataError(
            f"{run} is not a finished run. Name a run's folder; `sparsefed train --resume` "
            "finishes an interrupted one."
        )
    if not (run / DECODER).is_file():
        raise ConfigError(
            f"{run} has no series of tallies to continue. Train a new run with "
            "privacy.release=private and without privacy.reuse. Under an exact release, list new "
            "users in data.users and train again."
        )
    stored = load_config(run / CONFIG)
    # Some of the policy's defaults act otherwise when they are given.
    policy = stored.policy.model_dump(exclude_defaults=True)
    config = load_config(stored.model_dump() | {"policy": policy}, overrides)
    if changes := resume.changes(stored, config):
        raise ConfigError(f"welcome cannot change how {run} was trained: {changes}.")
    return config


def _served(model: Model, ids: list[str]) -> np.ndarray:
    return np.append(model.personal, False)[model.users.ids.rows(ids)]


def _distinct(users: str | PathLike[str] | Iterable[object], config: Config) -> list[str]:
    if isinstance(users, str | PathLike):
        return read_users(Path(users).expanduser(), config.data.encoding)
    ids = as_ids(users)
    if None in ids:
        raise DataError("One of the users to welcome has no id.")
    return list(dict.fromkeys(map(str, ids)))
