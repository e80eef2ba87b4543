"""One call's list or predictions. The work does not grow with the users, and no id is logged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparsefed.errors import InputError, SparsefedError
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.model.saved import Model
from sparsefed.model.saved.model import VISITOR
from sparsefed.model.saved.series_model import SeriesModel

Source = Literal["history", "friends", "popular"]

_store_failures = FailureLog(
    "Users who were welcomed lately get the popular items", "The series reads again."
)


@dataclass(frozen=True)
class ListQuery:
    """What a caller wants of one list."""

    user: str | None
    """None for a visitor, of whom only ``history`` is known."""
    n: int
    items: Sequence[str] | None
    history: Sequence[str]
    exclude: Sequence[str]
    keep_seen: bool
    friends: bool


@dataclass(frozen=True)
class Listing:
    items: list[str]
    scores: list[float]
    source: Source


def is_in_memory(model: Model, user: str | None) -> bool:
    """Whether the user's list needs no look in the series' store, which can wait for a commit."""
    if user is None or not isinstance(model, SeriesModel):
        return True
    (row,) = model.users.ids.rows(model.id_rule.even([user]))
    return bool(row >= 0 and model.personal[row])


def strangers(model: Model, users: Sequence[str]) -> list[str]:
    """Those who would get the popular items."""
    falls_back = _slice_for(model, users).falls_back(users)
    return [user for user, is_new in zip(users, falls_back, strict=True) if is_new]


def listing(model: Model, query: ListQuery, always_excluded: np.ndarray) -> Listing:
    """A user's best items, but for the rows of items in ``always_excluded``.

    Items that the model does not know, as a shop adds all day, are ignored.
    """
    candidates = None if query.items is None else _known_items(model, query.items)
    if candidates == []:
        raise InputError("The model knows none of these items.")
    part: Model
    if query.user is None:
        user, part = VISITOR, model.for_visitor()
    else:
        user, part = query.user, _slice_for(model, [query.user])
    if not query.friends:
        part = part.without_friends([user])
    if history := _known_items(model, query.history):
        part = part.with_history([user], history)
    excluded = always_excluded
    if query.exclude:
        excluded = np.concatenate([excluded, model.item_rows(query.exclude)])
    ((_, best, scores),) = part.lists_without(
        excluded, [user], query.n, candidates, query.keep_seen
    )
    return Listing(best, scores, _source(part))


def predictions(model: Model, users: Sequence[str], items: Sequence[str]) -> list[float]:
    """The rating or score of each pair of a user and an item."""
    part = _slice_for(model, users)
    rows = part.users.ids.rows(model.id_rule.even(users))
    return list(part.predict_rows(rows, model.items.ids.rows(items)).tolist())


def _slice_for(model: Model, users: Sequence[str]) -> Model:
    """The model of just these users. If the series' store fails, it has only those in memory."""
    try:
        part = model.only(users)
    except (SparsefedError, OSError) as error:
        _store_failures.note(error)
        return model.as_loaded().only(users)
    if _store_failures.cause and not all(is_in_memory(model, user) for user in users):
        _store_failures.note(None)
    return part


def _known_items(model: Model, items: Sequence[str]) -> list[str]:
    return [item for item, row in zip(items, model.items.ids.rows(items), strict=True) if row >= 0]


def _source(part: Model) -> Source:
    """What a list comes from, for a model that has one user at most."""
    friends = part.friends if part.friends and len(part.friends.rows) else None
    if friends is None and not part.personal.any():
        return "popular"
    # Such a user's seen items were all held out, and so had no say.
    friends_alone = friends and part.feedback == "implicit" and not friends.own[0]
    return "history" if part.seen.nnz and not friends_alone else "friends"
