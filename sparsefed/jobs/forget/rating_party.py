"""Erasing users from a run, its series, that series' other runs and their models in MLflow."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import ConfigError, InputError, SparsefedError
from sparsefed.files import locked, remove_partial_writes
from sparsefed.jobs.forget.outcome import Forgotten, similar_ids, spellings_that_match
from sparsefed.jobs.forget.removal import Erasure, Removal, Withdrawal, removals_since
from sparsefed.jobs.welcome import Overrides, Users, distinct_users
from sparsefed.model.modes import mode_of
from sparsefed.model.saved import MODEL_FILE, Model, load_model
from sparsefed.model.welcomed import DECODER, load_reader, save_reader
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.snapshot import TALLIES_FILE, Series
from sparsefed.party.rating.series.store import SOCIAL
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.runs.finished import is_finished, settings_of
from sparsefed.runs.folder import CHECKPOINT, MODEL
from sparsefed.tracking.model_updates import LoggedModels

log = logging.getLogger(__name__)

NO_BALLOTS = (
    "The links shaped this run's whole model, so nobody can be taken out of them alone. Leave "
    "these users out of data.consent, and train again."
)


def forget(
    run: str | PathLike[str], users: Users, overrides: Overrides = (), friends_only: bool = False
) -> Forgotten:
    """Erase users from a finished run, its series, that series' other runs and their MLflow models.

    ``users`` is a file with one id a line, or the ids themselves. Their ballots are withdrawn from
    the social party. What their ratings taught the items stays until the next training.
    With ``friends_only``, only their ballots and tallies go, and they keep their ordinary lists.
    """
    path = Path(run).expanduser()
    config, model = settings_of(path, overrides), load_model(path / MODEL)
    if friends_only and is_shaped_by_links(model, config):
        raise ConfigError(NO_BALLOTS)
    given = distinct_users(users, config, model.users.ids)
    rule = IdRule.of(config.data)
    ids = rule.even(given)
    sweep = _Sweep(Withdrawal(ids) if friends_only else Erasure(ids), path, config)
    sweep.apply()
    was_found = {user: id_ in sweep.found for user, id_ in zip(given, ids, strict=True)}
    return Forgotten(
        forgotten=[user for user in given if was_found[user]],
        unreached=sweep.unreached,
        not_found=[user for user in given if not was_found[user]],
        similar=_other_spellings(given, sweep.ids_met.difference(ids), rule),
    )


def is_shaped_by_links(model: Model, config: Config) -> bool:
    """Whether the links went into every vector, so that no user can be served without them."""
    return model.friends is None and mode_of(config).uses_links


def retire_store(run: Path, uri: str, overrides: Overrides = ()) -> None:
    """Have no later erasure look in an MLflow store that is gone, with all its models."""
    LoggedModels(settings_of(run, overrides), run, runs_of(run)).retire(uri)


def runs_of(run: Path) -> list[Path]:
    """This run, and all others of its series that can be found."""
    return folder.all_runs(run) if folder.has_series(run) else [run]


def items_of(runs: list[Path]) -> list[str]:
    """All items of these runs. A series holds each rating as a digest, found by trying items."""
    items: set[str] = set()
    for run in runs:
        with suppress(InputError, OSError):  # it has no model yet, or its next reader reports it
            items.update(load_model(run / MODEL).items.ids.ids)
    return sorted(items)


def count_before_training(config: Config) -> float:
    """The count of the series that a training is about to continue, for ``remove_latecomers``."""
    with suppress(SparsefedError, OSError):  # the training itself says what is wrong
        if config.privacy.reuse and folder.has_series(
            run := Path(config.privacy.reuse).expanduser()
        ):
            with folder.reading(run) as store:
                return store.count
    return float("inf")


def remove_latecomers(run: Path, config: Config, count_before: float) -> None:
    """Remove again those users who were removed while this run's training had them in memory."""
    if not (folder.has_series(run) and (run / TALLIES_FILE).exists()):
        return
    since = min(count_before, folder.count_when_joined(run))
    with folder.reading(run) as store:
        if store.latest_removal <= since:
            return
    model, tallies = load_model(run / MODEL), Series.load(run / TALLIES_FILE)
    ids = list({*model.users.ids.ids, *tallies.users.ids})
    for removal in removals_since(since, run, ids):
        # A training itself withdraws those who have left data.consent, and its files lack them.
        if late := {*removal.found_in(model), *removal.found_in_tallies(tallies)}:
            sweep = _Sweep(replace(removal, ids=list(late)), run, config)
            sweep.apply()
            for sentence in sweep.unreached:
                log.warning("Some users left during this training. %s", sentence)


class _Sweep:
    """Applies one removal in every place that a run leads to, and collects what it meets there."""

    def __init__(self, removal: Removal, run: Path, config: Config) -> None:
        self._removal, self._run, self._config = removal, run, config
        self._runs = runs_of(run)
        self._items = items_of(self._runs)
        self.found: set[str] = set()
        self.ids_met: set[str] = set()
        """Those of all users, among which other spellings are looked for."""
        self.unreached: list[str] = []

    def apply(self) -> None:
        has_series, reached = folder.has_series(self._run), []
        if has_series:  # first, so that no model takes the users from it again
            with folder.holding(self._run) as store:
                self.found.update(self._removal.apply(store, self._items))
                self.ids_met.update(store.ids())
        for run in self._runs:
            try:
                with locked(run, wait=is_finished(run)):  # a training could take hours
                    self._edit_run(run)
                reached.append(run)
            except (SparsefedError, OSError) as error:
                self.unreached.append(f"The run {run} was not reached. {error}")
        logged = LoggedModels(self._config, self._run, self._runs)
        self.unreached += logged.replace(reached, self._edited)
        if has_series:
            self.unreached += _withdraw_ballots(self._run, self._config)
            # A local social party has built its index for that, from links that may name them.
            with locked(home := folder.home_of(self._run), wait=True):
                self._edit_local_party(home)

    def _edited(self, model: Model) -> Model | None:
        self.found.update(self._removal.found_in(model))
        self.ids_met.update(model.users.ids.ids)
        return self._removal.edited(model)

    def _edit_run(self, run: Path) -> None:
        remove_partial_writes(run)
        remove_partial_writes(run / MODEL)
        if (run / MODEL / MODEL_FILE).exists():
            self._edit_model(run)
        if (run / TALLIES_FILE).exists():
            tallies = Series.load(run / TALLIES_FILE)
            self._removal.edited_tallies(tallies, self._items).save(run / TALLIES_FILE)
        if folder.has_series(run):
            with folder.holding_folder(run / folder.FOLDER) as store:
                self._removal.apply(store, self._items)
                self._edit_local_party(run / folder.FOLDER)

    def _edit_local_party(self, series: Path) -> None:
        """A run with both files keeps its social party's record and index beside the store."""
        SeriesRecords(self._config, None, series / SOCIAL).erase(self._removal.ids, leaving=False)

    def _edit_model(self, run: Path) -> None:
        model = self._removal.model_of(run)
        if (edited := self._edited(model)) is None:
            return
        if (run / DECODER).exists():  # an older one knows its users by their rows, which change
            save_reader(load_reader(run, model.users.vectors, model.users.biases), run)
        if edited.seen.nnz < model.seen.nnz:  # it has their vectors, and needs their ratings
            (run / CHECKPOINT).unlink(missing_ok=True)
        edited.save(run / MODEL)


def _withdraw_ballots(run: Path, config: Config) -> Iterator[str]:
    """Send the withdrawals that wait in the store. Yield a sentence if that fails."""
    try:
        with closing(SeriesLine(config)) as line, folder.holding(run) as store:
            if store.has_withdrawals:
                line.ask(store, Plan())
    except SparsefedError as error:
        yield f"The social party still has ballots, which the next request withdraws. {error}"


def _other_spellings(users: list[str], stored: set[str], rule: IdRule) -> dict[str, list[str]]:
    """For each user, the ``stored`` ids that may be the same person's. Hashes can only be tried."""
    if not rule.hashed:
        similar = similar_ids(evened := rule.even(users), stored)
        return {
            user: similar[id_] for user, id_ in zip(users, evened, strict=True) if id_ in similar
        }
    return spellings_that_match(users, lambda tried: [id_ in stored for id_ in rule.even(tried)])
