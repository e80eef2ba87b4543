"""Serving new users from their friends' tastes, with no training and at no charge."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sparsefed.config.data import DataConfig, is_query
from sparsefed.config.schema import Config
from sparsefed.data.consent import read_consent
from sparsefed.data.lists import read_users
from sparsefed.data.sets.locate import locate_key
from sparsefed.data.typed_ids import as_ids
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, DataError
from sparsefed.files import locked
from sparsefed.model.saved import Model, load_model
from sparsefed.model.welcomed import DECODER
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.runs.finished import is_finished, settings_of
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
    """Unknown to the social party, or without consent. They can be welcomed again."""
    secure_seconds: float
    total_bytes: int
    epsilon_left: float | None
    epsilon: float | None = None
    """What the series was charged when it opened."""
    ids: dict[str, list[str]] = field(default_factory=dict, repr=False)
    """The users behind the first three numbers, under those names and as they were given."""
    without_consent: list[str] = field(default_factory=list, repr=False)
    """Those of the unanswered who are not in ``data.consent``, and so were not asked about."""


def welcome(run: str | PathLike[str], users: Users, overrides: Overrides = ()) -> Welcome:
    """Ask the social party about new users, and add them to the model of a finished private run.

    ``users`` is a file with one id a line, or the ids themselves. ``overrides`` may change what a
    resume may, such as ``peer.address``. Nobody outside ``data.consent`` is looked up or stored.
    After any failure, the same call finishes the work.
    """
    path = Path(run).expanduser()
    config, model = settings_for(path, overrides), load_model(path)
    given = distinct_users(users, config, model.users.ids)
    consent = ConsentList(overrides)
    consent.refresh(path, config)
    consenting = set(consent.among(given))
    with closing(SeriesLine(config)) as line:
        ids = ask_about(given, consenting, model, path, line)
    write_model(path, config)
    with folder.reading(path) as store:
        epsilon, epsilon_left = store.epsilon, store.epsilon_left
    return Welcome(
        added=len(ids["added"]),
        known=len(ids["known"]),
        unanswered=len(ids["unanswered"]),
        secure_seconds=line.cost.secure_seconds,
        total_bytes=line.cost.total_bytes,
        epsilon_left=epsilon_left,
        epsilon=epsilon,
        ids=ids,
        without_consent=[user for user in ids["unanswered"] if user not in consenting],
    )


class ConsentList:
    """``data.consent`` as it is now, so that a shop can add a customer just before the sign-up.

    A file is read again once it has changed, and a query is run each time.
    """

    def __init__(self, overrides: Overrides) -> None:
        self._overrides = overrides
        self._ids: frozenset[str] | None = frozenset()  # nobody, until the list has been read
        self._rule = IdRule()
        self._read_from: object = None

    def refresh(self, run: Path, config: Config) -> None:
        """Read the list of this run's series, unless it is unchanged."""
        data = self._settings(run, config)
        files = _state_of_files(data)  # before the reading, so that no change is missed
        if files is None or (data, files) != self._read_from:
            self._ids, self._rule = read_consent(data), IdRule.of(data)
            self._read_from = data, files

    def among(self, users: list[str]) -> list[str]:
        """Those of ``users`` who may be looked up. Without ``data.consent`` that is everybody."""
        if self._ids is None:
            return users
        evened = self._rule.even(users)
        return [user for user, id_ in zip(users, evened, strict=True) if id_ in self._ids]

    def _settings(self, run: Path, config: Config) -> DataConfig:
        """The series' newest run decides, as the named one may be older than the shop's list."""
        newest = next(filter(is_finished, folder.newest_runs(run)), None)
        if newest is None or newest == run.resolve():
            return config.data
        latest = settings_of(newest, self._overrides).data
        return config.data if latest.consent is None else latest


def _state_of_files(data: DataConfig) -> list[tuple[int, ...]] | None:
    """What changes whenever the files of ``data.consent`` do. None if it names no file."""
    if data.consent is None or is_query(data.consent):
        return None
    states = (source.path.stat() for source in locate_key(data, "consent"))
    return [(state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states]


def ask_about(
    users: list[str], consenting: Container[str], model: Model, run: Path, line: SeriesLine
) -> dict[str, list[str]]:
    """Get tallies for the ``consenting`` users whom ``model`` does not serve, and store them.

    Return the users as ``added``, ``known`` and ``unanswered``. The work does not grow with the
    model or the series.
    """
    known = ~model.falls_back(users)
    strangers = [user for user in compress(users, ~known) if user in consenting]
    if new := list(dict.fromkeys(model.id_rule.even(strangers))):
        with folder.holding(run) as store:
            line.finish_pending(store)
            if askers := store.welcome(new):
                line.ask(store, Plan(askers))
    served = ~model.falls_back(users)
    outcomes = {"added": served & ~known, "known": known, "unanswered": ~served}
    return {name: list(compress(users, which)) for name, which in outcomes.items()}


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
