"""One call's list or predictions. The work does not grow with the users, and no id is logged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from sparsefed.errors import InputError, SparsefedError
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.model.saved import Model
from sparsefed.model.saved.series_model import SeriesModel

Source = Literal["history", "friends", "popular"]

_store = FailureLog(
    "Users who were welcomed lately get the popular items", "The series reads again."
)


@dataclass(frozen=True)
class Listing:
    items: list[str]
    scores: list[float]
    source: Source


def is_in_memory(model: Model, user: str) -> bool:
    """Whether the user's list needs no look in the series' store, which can wait for a commit."""
    (row,) = model.users.ids.rows(model.id_rule.even([user]))
    return not isinstance(model, SeriesModel) or bool(row >= 0 and model.personal[row])


def strangers(model: Model, users: Sequence[str]) -> list[str]:
    """Those who would get the popular items."""
    falls_back = _part(model, users).falls_back(users)
    return [user for user, is_new in zip(users, falls_back, strict=True) if is_new]


def listing(
    model: Model,
    user: str,
    n: int,
    items: Sequence[str] | None = None,
    history: Sequence[str] = (),
    keep_seen: bool = False,
) -> Listing:
    """A user's best items. Unknown ones, as a shop adds all day, are left out of both lists."""
    if items is not None and not (items := _known(model, items)):
        raise InputError("The model knows none of these items.")
    part = _part(model, [user])
    if history := _known(model, history):
        part = part.with_history([user], history)
    ((_, best, scores),) = part.lists([user], n, items, keep_seen)
    return Listing(best, scores, _source(part))


def predictions(model: Model, users: Sequence[str], items: Sequence[str]) -> list[float]:
    part = _part(model, users)
    rows = part.users.ids.rows(model.id_rule.even(users))
    return list(part.predict_rows(rows, model.items.ids.rows(items)).tolist())


def _part(model: Model, users: Sequence[str]) -> Model:
    try:
        part = model.only(users)
    except (SparsefedError, OSError) as error:
        _store.note(error)
        return model.as_loaded().only(users)
    if _store.cause and not all(is_in_memory(model, user) for user in users):
        _store.note(None)
    return part


def _known(model: Model, items: Sequence[str]) -> list[str]:
    return [item for item, row in zip(items, model.items.ids.rows(items), strict=True) if row >= 0]


def _source(part: Model) -> Source:
    """For a model that has one user at most."""
    friends = part.friends if part.friends and len(part.friends.rows) else None
    if friends is None and not part.personal.any():
        return "popular"
    # Such a user's seen items were all held out, and so had no say.
    friends_alone = friends and part.feedback == "implicit" and not friends.own[0]
    return "history" if part.seen.nnz and not friends_alone else "friends"
