"""Erasing users from all that either party has stored."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import DataError, InputError, SparsefedError
from sparsefed.files import locked, remove_partial_writes
from sparsefed.jobs.welcome import Overrides, Users, distinct_users
from sparsefed.model.saved import MODEL_FILE, load_model
from sparsefed.model.welcomed import DECODER, load_reader, save_reader
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.snapshot import TALLIES_FILE, Series
from sparsefed.party.rating.series.store import SOCIAL
from sparsefed.party.social.ledger import Ledger
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.runs.finished import is_finished, settings_of
from sparsefed.runs.folder import CHECKPOINT, MODEL
from sparsefed.tracking.model_updates import replace_logged_models


@dataclass(frozen=True)
class Forgotten:
    forgotten: list[str]
    """The users who were found, as they were given."""
    unreached: list[str]
    """A sentence on each place that may still hold them. Repeat the call when it is in reach."""


def forget(run: str | PathLike[str], users: Users, overrides: Overrides = ()) -> Forgotten:
    """Erase users from a finished run, its series, that series' other runs and their MLflow models.

    ``users`` is a file with one id a line, or the ids themselves. Their ballots are withdrawn from
    the social party. What their ratings taught the items stays until the next training.
    """
    path = Path(run).expanduser()
    config = settings_of(path, overrides)
    known = load_model(path / MODEL).users.ids
    return _erase(distinct_users(users, config, known), path, config)


def _erase(users: list[str], run: Path, config: Config) -> Forgotten:
    ids, found, unreached = IdRule.of(config.data).even(users), set[str](), list[str]()
    has_series, items = folder.has_series(run), load_model(run / MODEL).items.ids.ids
    if has_series:  # first, so that no model takes the users from it again
        with folder.holding(run) as store:
            found.update(store.erase(ids, items))
    for each in folder.all_runs(run) if has_series else [run]:
        try:
            with locked(each, wait=is_finished(each)):
                found.update(_erase_from_run(each, ids, items, config))
                unreached += replace_logged_models(config, each)
        except InputError as error:
            unreached.append(f"The run {each} was not reached. {error}")
    if has_series:
        unreached += _withdraw_ballots(run, config)
    return Forgotten(
        [user for user, id_ in zip(users, ids, strict=True) if id_ in found], unreached
    )


def erase_latecomers(run: Path, config: Config, ids: Sequence[str], began: float) -> None:
    """Erase again those of a training's users who were erased while it had them in memory."""
    since = min(began, folder.listed_runs(run).get(run.resolve(), began))
    with folder.reading(run) as store:
        late = store.erased(ids, since)
    if late:
        _erase(late, run, config)


def forget_members(config: Config, users: Users) -> Forgotten:
    """Erase users from the social party's records."""
    ids = distinct_users(users, config)
    ledger = Ledger(config.policy)
    if not ledger.series_folder.is_dir():
        raise DataError(
            f"There are no records in {ledger.series_folder}. Give the config that `serve` runs "
            "with, in the folder where it runs, or name a run's folder."
        )
    return Forgotten(SeriesRecords(config, ledger).erase(ids), [])


def _erase_from_run(run: Path, ids: list[str], items: list[str], config: Config) -> list[str]:
    """Return those of ``ids`` whom the run's model had."""
    had = []
    remove_partial_writes(run)
    remove_partial_writes(run / MODEL)
    if (run / MODEL / MODEL_FILE).exists():
        model = load_model(run / MODEL)
        rows, items = model.users.ids.rows(ids), model.items.ids.ids
        if had := [id_ for id_, row in zip(ids, rows, strict=True) if row >= 0]:
            if (run / DECODER).exists():  # an older one knows its users by their rows
                save_reader(load_reader(run, model.users.vectors, model.users.biases), run)
            if model.seen[rows[rows >= 0]].nnz:  # it has their vectors, and needs their ratings
                (run / CHECKPOINT).unlink(missing_ok=True)
            model.without(had).save(run / MODEL)
    if (run / TALLIES_FILE).exists():
        Series.load(run / TALLIES_FILE).without(ids, items).save(run / TALLIES_FILE)
    if folder.has_series(run):
        with folder.holding_folder(run / folder.FOLDER) as store:
            store.erase(ids, items)
            SeriesRecords(config, None, run / folder.FOLDER / SOCIAL).erase(ids, leaving=False)
    return had


def _withdraw_ballots(run: Path, config: Config) -> list[str]:
    try:
        with closing(SeriesLine(config)) as line, folder.holding(run) as store:
            if store.value("SELECT 1 FROM withdrawals"):
                line.ask(store, Plan())
    except SparsefedError as error:
        return [f"The social party still has ballots, which the next request withdraws. {error}"]
    return []
