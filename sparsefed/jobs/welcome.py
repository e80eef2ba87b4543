"""Serving new users from their friends' tastes, with no training and at no charge."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.lists import read_users
from sparsefed.data.typed_ids import as_ids
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, DataError
from sparsefed.files import locked
from sparsefed.model.saved import Model, load_model
from sparsefed.model.welcomed import DECODER
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.runs.finished import settings_of
from sparsefed.runs.folder import MODEL
from sparsefed.tracking.model_updates import log_new_model

Users = str | PathLike[str] | Iterable[object]
Overrides = Sequence[str] | Mapping[str, Any]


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
    epsilon: float | None = None
    """What the series was charged when it opened."""
    ids: dict[str, list[str]] = field(default_factory=dict, repr=False)
    """The users behind the first three numbers, under those names and as they were given."""


def welcome(run: str | PathLike[str], users: Users, overrides: Overrides = ()) -> Welcome:
    """Ask the social party about new users, and add them to the model of a finished private run.

    ``users`` is a file with one id a line, or the ids themselves. ``overrides`` may change what a
    resume may, such as ``peer.address``. After any failure, the same call finishes the work.
    """
    path = Path(run).expanduser()
    config, model = settings_for(path, overrides), load_model(path)
    with closing(SeriesLine(config)) as line:
        ids = ask_about(distinct_users(users, config, model.users.ids), model, path, line)
    write_model(path, config)
    with folder.reading(path) as store:
        budget = store["epsilon_left"], store["epsilon"]
    added, known, unanswered = map(len, ids.values())
    cost = line.cost
    return Welcome(added, known, unanswered, cost.secure_seconds, cost.total_bytes, *budget, ids)


def ask_about(users: list[str], model: Model, run: Path, line: SeriesLine) -> dict[str, list[str]]:
    """Get tallies for those users whom ``model`` does not serve, and keep them in the series.

    Return the users as ``added``, ``known`` and ``unanswered``. The work does not grow with the
    model or the series.
    """
    known = ~model.falls_back(users)
    evened = model.id_rule.even(users)
    if new := list(dict.fromkeys(evened[at] for at in np.flatnonzero(~known).tolist())):
        with folder.holding(run) as store:
            line.finish_pending(store)
            if askers := store.welcome(new):
                line.ask(store, Plan(askers))
    served = ~model.falls_back(users)
    outcomes = {"added": served & ~known, "known": known, "unanswered": ~served}
    return {
        name: [users[at] for at in np.flatnonzero(which).tolist()]
        for name, which in outcomes.items()
    }


def write_model(run: Path, config: Config) -> None:
    """Write the welcomed users into the run's model/, and log that to MLflow, if any are new."""
    with locked(run, wait=True):
        stored, model = load_model(run / MODEL), load_model(run)
        if np.array_equal(stored.personal, model.personal):
            return
        model.save(run / MODEL)
        with folder.holding(run) as store:
            folder.leave_copy(store, run)
        log_new_model(config, run)


def settings_for(run: Path, overrides: Overrides) -> Config:
    """The run's own config with the overrides, if the run can take new users."""
    config = settings_of(run, overrides)
    if not ((run / DECODER).is_file() and folder.has_series(run)):
        raise ConfigError(
            f"{run} has no series of tallies to continue. Train a new run with "
            "privacy.release=private and without privacy.reuse. Under an exact release, list new "
            "users in data.users and train again."
        )
    return config


def distinct_users(users: Users, config: Config, known: Container[str] = ()) -> list[str]:
    """The ids of a file or of a Python collection, each once and as it was written."""
    if isinstance(users, str | PathLike):
        return read_users(
            Path(users).expanduser(), config.data.encoding, known, IdRule.of(config.data)
        )
    ids = as_ids(users)
    if None in ids:
        raise DataError("One of the users has no id.")
    return list(dict.fromkeys(map(str, ids)))
