"""What a run, its series and that series' other runs hold on some users. Nothing is changed."""

from pathlib import Path

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.user_ids import IdRule
from sparsefed.errors import InputError
from sparsefed.jobs.about.report import Report
from sparsefed.jobs.forget.rating_party import is_shaped_by_links, items_of, runs_of
from sparsefed.jobs.welcome import Overrides, Users, distinct_users
from sparsefed.model.saved import MODEL_FILE, Model, load_model
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.snapshot import TALLIES_FILE, Series
from sparsefed.party.rating.series.stored_user import StoredUser
from sparsefed.runs.finished import settings_of
from sparsefed.runs.folder import CHECKPOINT, MODEL
from sparsefed.tracking.model_places import present_stores, stores_of
from sparsefed.tracking.model_updates import LoggedModels
from sparsefed.tracking.receipt import run_key

ID = "Your id."
ITEMS = "The items that you bought or rated. Your lists leave them out."
OWN_TASTE = "Numbers that sum up your taste, learned from your own items."
SOCIAL_TASTE = "Numbers that sum up your taste, learned from your items and your friends' tastes."
FRIENDS_TASTE = "Numbers that guess your taste, from the rough count of your friends' tastes."
MIX = "How much each kind of taste counts in your lists, from the rough count of your friends."
CHECKPOINTED = "A snapshot of the training, with your taste's numbers as they were then."
ASKED = "That the platform was asked what your friends like, which is allowed only once."
VOTED = "That your taste group was sent to the platform, encrypted, to be counted for your friends."
WELCOMED = "That you signed up between two trainings."
GROUP = "The taste group that you were put in."
BALLOT = "That the platform keeps your encrypted taste group, which it cannot read."
TAG = "A code made from your id, which shows whether you are a member of the platform."
PENDING = "That a request to the platform about you is under way."
TALLY = (
    "A rough count of your friends in each taste group. The platform has added random numbers, so "
    "a count can be negative, and it names nobody."
)
PARTS = "Which of your items trained the model, and which were set aside to check it."
WITHDRAWN = "That you were taken out of the matching with the platform."
ERASED = "A scrambled form of your id, kept since your erasure, so that it is never asked twice."


def about(run: Path, users: Users, overrides: Overrides = ()) -> tuple[list[Report], list[str]]:
    """A report for each user, and a sentence on each place that could not be read."""
    config, runs = settings_of(run, overrides), runs_of(run)
    given = distinct_users(users, config, load_model(run / MODEL).users.ids)
    search = _Search(given, config, items_of(runs))
    unreached = []
    for each in runs:
        try:
            search.read_run(each)
        except (InputError, OSError) as error:
            unreached.append(f"The run {each} could not be read. {error}")
    unreached += LoggedModels(config, run, runs).read_those_of_deleted_runs(search.read_model)
    return search.reports, unreached


class _Search:
    """Adds what each place holds to the users' reports."""

    def __init__(self, users: list[str], config: Config, items: list[str]) -> None:
        self.reports = [Report(user) for user in users]
        self._ids = IdRule.of(config.data).even(users)
        self._config, self._items = config, items

    def read_run(self, run: Path) -> None:
        if (run / MODEL / MODEL_FILE).exists():
            model = load_model(run / MODEL)
            for where in (str(run), *_mlflow_places(run)):
                self.read_model(model, where)
            if (run / CHECKPOINT).exists():
                for report, row in self._rows_in(model):
                    if model.seen[[row]].nnz:
                        report.add(str(run), CHECKPOINTED)
        if (run / TALLIES_FILE).exists():
            tallies = Series.load(run / TALLIES_FILE)
            found = [_user_in(tallies, id_, self._items) for id_ in self._ids]
            self._add_series(found, tallies, str(run))
        if folder.has_series(run):
            with folder.reading_folder(run / folder.FOLDER) as store:
                found = store.about(self._ids, self._items)
                self._add_series(found, store.snapshot(self._ids), str(run))

    def read_model(self, model: Model, where: str) -> None:
        own_taste = SOCIAL_TASTE if is_shaped_by_links(model, self._config) else OWN_TASTE
        for report, row in self._rows_in(model):
            report.found = True
            report.add(where, ID)
            if items := [model.items.ids.ids[item] for item in model.seen[[row]].indices]:
                report.add(where, ITEMS, sorted(items))
            if model.personal[row]:
                is_from_friends = model.has_friends_vector(np.array([row]))[0]
                numbers = [*model.users.vectors[row], model.users.biases[row]]
                report.add(where, FRIENDS_TASTE if is_from_friends else own_taste, _short(numbers))
            for mix in model.friends.mix[model.friends.rows == row] if model.friends else ():
                report.add(where, MIX, _short(mix))

    def _rows_in(self, model: Model) -> list[tuple[Report, int]]:
        rows = model.users.ids.rows(self._ids).tolist()
        return [(report, row) for report, row in zip(self.reports, rows, strict=True) if row >= 0]

    def _add_series(self, users: list[StoredUser | None], series: Series, where: str) -> None:
        for report, id_, user in zip(self.reports, self._ids, users, strict=True):
            if user is not None:
                _add_user(report, user, id_ in series.users, series.segments, where)


def _mlflow_places(run: Path) -> list[str]:
    """The stores that have the run's model, under their present addresses."""
    keys = [run_key(run) or ""]
    stores = (place for uri in stores_of(run) for place in present_stores(uri, keys, run) or [uri])
    return [f"MLflow at {uri}" for uri in stores]


def _add_user(
    report: Report, user: StoredUser, has_id: bool, segments: list[str] | None, where: str
) -> None:
    """Without ``has_id``, the user was erased and has not come back."""

    def name(group: int) -> str:
        return segments[group] if segments else f"group_{group + 1}"  # as `tallies` prints them

    report.found |= has_id
    facts = {
        ID: has_id,
        ERASED: user.erased,
        ASKED: user.asked,
        VOTED: user.voted,
        WELCOMED: user.welcomed,
        BALLOT: user.ballot_stands,
        TAG: user.looked_up,
        PENDING: user.request_pending,
        WITHDRAWN: user.withdrawn,
    }
    report.add_those_stored(where, facts)
    if user.group is not None:
        report.add(where, GROUP, name(user.group))
    for _, counts in user.tallies:
        report.add(where, TALLY, {name(group): count for group, count in enumerate(counts)})
    if user.parts:
        report.add(where, PARTS, dict(sorted(user.parts.items())))


def _user_in(series: Series, id_: str, items: list[str]) -> StoredUser | None:
    """What a run's tallies.npz holds on one user, which is a part of what a store does."""
    (row,) = series.users.rows([id_])
    if row < 0:
        return None
    own = series.owners == row
    return StoredUser(
        asked=bool(series.asked[row]),
        voted=bool(series.voted[row]),
        welcomed=bool(series.welcomed[row]),
        group=int(series.votes[row]) if series.votes[row] >= 0 else None,
        ballot_stands=False,
        looked_up=False,
        request_pending=False,
        tallies=list(zip(series.roles[own].tolist(), series.counts[own].tolist(), strict=True)),
        parts=series.held_out.parts_of_user(id_, items),
        erased=False,
        withdrawn=False,
    )


def _short(numbers: "np.ndarray | list[float]") -> list[float]:
    """The shortest decimals that give these 32-bit numbers back."""
    return [float(str(np.float32(number))) for number in numbers]
