"""What users call on a trained model: predictions and lists, by id."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsefed.data.typed_ids import as_ids
from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.errors import InputError
from sparsefed.model.ranking import top_items
from sparsefed.model.saved.arrays import ModelArrays
from sparsefed.model.saved.file import MODEL_FILE, write_model
from sparsefed.model.saved.fold_in import TastePrior, fold_in

log = logging.getLogger(__name__)

Ids = Any  # one value, or a column of them from Python, NumPy, pandas, Arrow or torch
VISITOR = "visitor"  # the one user of ``Model.for_visitor``


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelArrays):
    """A model's arrays, with methods that take and give ids. None of them changes it."""

    def predict(self, users: Ids, items: Ids) -> np.ndarray:
        """The rating, or for implicit feedback the score, of each (user, item) pair.

        An unknown user counts as the average user. An unknown item counts as the average item,
        or for implicit feedback as one that nobody has touched.
        """
        names = self._names(users)
        model = self.knowing(names)
        user_rows = model._user_rows(names)
        item_rows = _rows_with_warning(self.items.ids, _texts(items), "item")
        if len(user_rows) != len(item_rows):
            raise InputError(
                f"predict got {len(user_rows)} users and {len(item_rows)} items. "
                "Give one item for each user."
            )
        return model.predict_rows(user_rows, item_rows)

    def recommend(
        self,
        users: Ids,
        n: int = 10,
        items: Ids | None = None,
        keep_seen: bool = False,
        exclude: Ids | None = None,
    ) -> Iterator[tuple[str, int, str, float]]:
        """Yield (user, rank, item, score) for each user's ``n`` best unseen items.

        ``items`` are the candidates, by default all. ``keep_seen`` leaves a user's own items in.
        The items in ``exclude`` are in no list, and the next best take their places.
        A user with neither a history nor known friends gets the most popular items. Their score
        is then the share of the users who have them.
        """
        return (
            (user, rank, *place)
            for user, best, scores in self.lists(users, n, items, keep_seen, exclude)
            for rank, place in enumerate(zip(best, scores, strict=True), start=1)
        )

    def lists(
        self,
        users: Ids,
        n: int = 10,
        items: Ids | None = None,
        keep_seen: bool = False,
        exclude: Ids | None = None,
    ) -> Iterator[tuple[str, list[str], list[float]]]:
        """``recommend``, as one (user, items, scores) for each user."""
        return self.lists_without(self.item_rows(exclude), users, n, items, keep_seen)

    def lists_without(
        self, excluded: np.ndarray, users: Ids, n: int, items: Ids | None, keep_seen: bool
    ) -> Iterator[tuple[str, list[str], list[float]]]:
        """``lists``, for a service that has looked its ``excluded`` items up in ``item_rows``."""
        if n < 1:
            raise InputError(f"Cannot recommend {n} items. Ask for 1 or more.")
        asked = _texts(users)
        names = self.id_rule.even(asked)
        model = self.knowing(names)
        rows = model._user_rows(names)
        seen = sparse.csr_array(model.seen.shape, dtype=bool) if keep_seen else model.seen

        def score(block: np.ndarray) -> np.ndarray:
            scores = model.score_rows(block)
            scores[:, excluded] = -np.inf
            return scores

        if items is None:
            return _named(top_items(score, rows, seen, n), asked, self.items.ids.ids)
        candidates = _texts(items)
        columns = self.items.ids.rows(candidates)
        columns = np.unique(columns[self._known_items(columns, candidates, "candidates")])
        blocks = top_items(lambda block: score(block)[:, columns], rows, seen[:, columns], n)
        return _named(blocks, asked, [self.items.ids.ids[column] for column in columns])

    def item_rows(self, items: Ids | None) -> np.ndarray:
        """The rows of those of ``items`` that the model knows."""
        rows = self.items.ids.rows([] if items is None else _texts(items))
        return rows[rows >= 0]

    def falls_back(self, users: Ids) -> np.ndarray:
        """Which of these users ``recommend`` serves by popularity."""
        names = self._names(users)
        model = self._with_just(names)
        rows = model.users.ids.rows(names)
        return ~(model.has_own_vector(rows) | model.has_friends_list(rows))

    def with_history(self, users: Ids, items: Ids, ratings: ArrayLike | None = None) -> Self:
        """A copy that also knows that these users have these items, without training again.

        ``users`` has one id for each item, or one for all. They may be new or known. ``ratings``
        are for an explicit model, and left out they are the top of its scale.
        """
        names, item_ids = self._names(users), _texts(items)
        model = self.knowing(names)
        names = names * len(item_ids) if len(names) == 1 else names
        targets = self._targets(ratings, len(item_ids))
        if not len(names) == len(item_ids) == len(targets) or "" in names:
            raise InputError(
                f"with_history got {sum(map(bool, names))} users, {len(item_ids)} items and "
                f"{len(targets)} ratings. Give one user, and any rating, for each item."
            )
        columns = self.items.ids.rows(item_ids)
        known = np.flatnonzero(self._known_items(columns, item_ids, "items of the history"))
        model = model.with_users(names[place] for place in known)
        histories: dict[int, dict[int, float]] = {}
        for row, place in zip(model.users.ids.rows(names[at] for at in known), known, strict=True):
            histories.setdefault(row, {})[columns[place]] = targets[place]  # the last one counts
        return fold_in(model, histories, self.taste_prior)

    def only(self, users: Ids) -> "ModelSlice":
        """A small model that serves just these users as this one would, and is quick to change."""
        return ModelSlice.of(self._with_just(self._names(users)), prior=self.taste_prior)

    def for_visitor(self) -> "ModelSlice":
        """A slice that knows nobody, in which ``VISITOR`` can be given a history."""
        return replace(self.only([]), id_rule=IdRule())

    def without(self, users: Ids) -> Self:
        """A copy with no trace of these users but what they taught the items."""
        gone = self.users.ids.rows(self._names(users))
        return self.with_rows(np.setdiff1d(np.arange(len(self.users.ids)), gone))

    def without_friends(self, users: Ids) -> "Model":
        """A copy that serves these users as if they had never had a tally.

        It cannot undo an exact release, which shapes every vector.
        """
        rows = self.users.ids.rows(self._names(users))
        return self.as_loaded().without_tallies(rows[rows >= 0])

    def save(self, folder: str | PathLike[str]) -> None:
        """Write ``model.npz`` into ``folder``."""
        write_model(self, Path(folder) / MODEL_FILE)

    def knowing(self, names: list[str]) -> Self:
        """The model with all that is known of these evened-out ids. See ``SeriesModel``."""
        return self

    def as_loaded(self) -> "Model":
        """The model that knows only the users in its arrays. See ``SeriesModel``."""
        return self

    @cached_property
    def taste_prior(self) -> TastePrior:
        """What ``with_history`` needs of all users. It is computed at first use."""
        return TastePrior.of(self)

    def _names(self, users: Ids) -> list[str]:
        return self.id_rule.even(_texts(users))

    def _with_just(self, names: list[str]) -> Self:
        """A copy with these users alone. It cuts first, so that no step copies all users."""
        rows = np.unique(self.users.ids.rows(names))
        return self.with_rows(rows[rows >= 0]).knowing(names)

    def _user_rows(self, names: list[str]) -> np.ndarray:
        return _rows_with_warning(self.users.ids, names, "user")

    def _known_items(self, rows: np.ndarray, ids: list[str], what: str) -> np.ndarray:
        """Which of the rows are known. Some unknown ones get a warning, and all an error."""
        known = rows >= 0
        if not known.any():
            raise InputError(
                f"The model knows none of the {len(ids)} {what}. Its items have ids such as "
                f"{self.items.ids.ids[0]!r}."
            )
        if not known.all():
            log.warning(
                "%d of %d %s are unknown to the model and left out, such as %r.",
                *((~known).sum(), len(ids), what, ids[known.argmin()]),
            )
        return known

    def _targets(self, ratings: ArrayLike | None, count: int) -> np.ndarray:
        """The scores that a history of ``count`` items asks for."""
        low, high = self.scale
        if ratings is None:
            return np.full(count, high if self.feedback == "explicit" else 1.0)
        if self.feedback != "explicit":
            raise InputError("An implicit model takes no ratings. Give only the items liked.")
        try:
            values = np.asarray(ratings, np.float64).reshape(-1)
        except (TypeError, ValueError):
            raise InputError("The ratings must be a list of numbers.") from None
        narrow = values.astype(np.float32)  # as the scale may have been
        inside = (narrow >= np.float32(low)) & (narrow <= np.float32(high))
        if not inside.all():
            raise InputError(
                f"The rating {values[inside.argmin()]:g} is not on the model's scale, which is "
                f"{low:g} to {high:g}."
            )
        return values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelSlice(Model):
    """A model cut down to a few users, for one call of a service."""

    prior: TastePrior
    """The full model's, since a few users cannot show how users differ."""

    @cached_property
    def taste_prior(self) -> TastePrior:
        return self.prior

    def _user_rows(self, names: list[str]) -> np.ndarray:
        """A slice expects strangers, and so does not warn of them."""
        return self.users.ids.rows(names)


def _texts(values: Ids) -> list[str]:
    """Ids as training reads them. A null becomes the empty text, which no model knows."""
    return [text or "" for text in as_ids(values)]


def _rows_with_warning(known: Vocabulary, ids: list[str], side: str) -> np.ndarray:
    """The ids' rows. If most are unknown they are probably written another way, so it warns."""
    rows = known.rows(ids)
    unknown = int((rows < 0).sum())
    if 2 * unknown > len(rows):
        log.warning(
            "%d of %d %s ids are unknown to the model, such as %r. Its own are written like %r.",
            *(unknown, len(rows), side, ids[rows.argmin()], known.ids[0]),
        )
    return rows


def _named(
    blocks: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]], users: list[str], items: list[str]
) -> Iterator[tuple[str, list[str], list[float]]]:
    """Turn ``top_items``' blocks into lists of ids, without the places that no item filled."""
    each = (one for _, best, scores in blocks for one in zip(best, scores, strict=True))
    for user, (best, scores) in zip(users, each, strict=True):
        filled = scores > -np.inf
        yield user, [items[item] for item in best[filled].tolist()], scores[filled].tolist()
