"""A trained model: predictions, top-N lists and its file. Needs no torch."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sparsefed.archive import checked, read_archive, write_archive
from sparsefed.data.typed_ids import as_ids
from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.errors import DataError, InputError
from sparsefed.model import fold_in
from sparsefed.model.newcomers.friend_lists import FriendLists
from sparsefed.model.ranking import top_items

if TYPE_CHECKING:
    from sparsefed.model.newcomers.reader import Newcomers

log = logging.getLogger(__name__)

Ids = Any  # one value, or a column of them from Python, NumPy, pandas, Arrow or torch

MODEL_FILE = "model.npz"
# Pairs scored at once, so that the gathered vectors stay in the cache.
BLOCK_PAIRS = 1 << 14


@dataclass(frozen=True, eq=False, repr=False)
class Side:
    """The users, or the items. Each array has one more row than ``ids``, for an unknown id.

    That last row holds the average, so the row -1 that a vocabulary gives needs no special case.
    """

    ids: Vocabulary
    vectors: np.ndarray
    biases: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Scores a pair as offset + user bias + item bias + user vector · item vector."""

    feedback: str
    users: Side
    items: Side
    offset: float
    scale: tuple[float, float]
    personal: np.ndarray
    """Which users have a vector of their own, from their history or from their friends."""
    popularity: np.ndarray
    """For each item, the share of the users who have it in the training part."""
    seen: sparse.csr_array
    """Every pair in the data, held out or not. Lists leave these out."""
    friends: FriendLists | None = None
    """Under a private release, the lists of users with little or no history."""
    id_rule: IdRule = field(default_factory=IdRule)
    """How the ids of users were evened out in training, and so are in every call."""
    welcomed: "Callable[[Sequence[str] | None], Newcomers | None] | None" = None
    """Finds users who were welcomed after the model was loaded from a private run."""
    whole: "Model | None" = None
    """The model of which ``only`` cut this one."""

    def __repr__(self) -> str:
        return (
            f"<sparsefed model: {self.feedback} feedback, {len(self.users.ids):,} users, "
            f"{len(self.items.ids):,} items, {self.users.vectors.shape[1]} factors>"
        )

    def predict(self, users: Ids, items: Ids) -> np.ndarray:
        """The rating, or for implicit feedback the score, of each (user, item) pair.

        An unknown user counts as the average user. An unknown item counts as the average item,
        or for implicit feedback as one that nobody has touched.
        """
        model, names = self._knowing(_texts(users))
        user_rows = model._user_rows(names)
        item_rows = _rows(self.items.ids, _texts(items), "item")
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
    ) -> Iterator[tuple[str, int, str, float]]:
        """Yield (user, rank, item, score) for each user's ``n`` best unseen items.

        ``items`` are the candidates, by default all. ``keep_seen`` leaves a user's own items in.
        A user with neither a history nor known friends gets the most popular items. Their score
        is then the share of the users who have them.
        """
        return (
            (user, rank, *place)
            for user, best, scores in self.lists(users, n, items, keep_seen)
            for rank, place in enumerate(zip(best, scores, strict=True), start=1)
        )

    def lists(
        self,
        users: Ids,
        n: int = 10,
        items: Ids | None = None,
        keep_seen: bool = False,
    ) -> Iterator[tuple[str, list[str], list[float]]]:
        """``recommend``, as one (user, items, scores) for each user."""
        if n < 1:
            raise InputError(f"Cannot recommend {n} items. Ask for 1 or more.")
        model, names = self._knowing(asked := _texts(users))
        rows, score = model._user_rows(names), model.score_rows
        seen = sparse.csr_array(model.seen.shape, dtype=bool) if keep_seen else model.seen
        if items is None:
            return _named(top_items(score, rows, seen, n), asked, self.items.ids.ids)
        columns = self.items.ids.rows(candidates := _texts(items))
        columns = np.unique(columns[self._known_items(columns, candidates, "candidates")])
        blocks = top_items(lambda at: score(at)[:, columns], rows, seen[:, columns], n)
        return _named(blocks, asked, [self.items.ids.ids[column] for column in columns])

    def falls_back(self, users: Ids) -> np.ndarray:
        """Which of these users ``recommend`` serves by popularity."""
        model = self.only(users)
        rows = model.users.ids.rows(self.id_rule.even(_texts(users)))
        by_friends = np.isin(rows, [] if model.friends is None else model.friends.rows)
        return ~(model._is_personal(rows) | by_friends)

    def only(self, users: Ids) -> "Model":
        """A small model that serves just these users as this one would, and is quick to change."""
        names = self.id_rule.even(_texts(users))
        rows = np.unique(self.users.ids.rows(names))
        part = replace(self._with_rows(rows[rows >= 0]), whole=self.whole or self)
        return replace(part._knowing(names)[0], welcomed=None)

    def without(self, users: Sequence[str]) -> "Model":
        """A copy with no trace of these users but what they taught the items."""
        gone = self.users.ids.rows(self.id_rule.even(users))
        return self._with_rows(np.setdiff1d(np.arange(len(self.users.ids)), gone))

    def with_history(self, users: Ids, items: Ids, ratings: ArrayLike | None = None) -> "Model":
        """A copy that also knows that these users have these items, without training again.

        ``users`` has one id for each item, or one for all. They may be new or known. ``ratings``
        are for an explicit model, and left out they are the top of its scale.
        """
        (model, names), item_ids = self._knowing(_texts(users)), _texts(items)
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
        return model._fold_in(histories, (self.whole or self)._taste_prior)

    def with_users(self, users: Iterable[str]) -> "Model":
        """A copy that has a row for each of these users. A new one is the average user."""
        names, old = list(dict.fromkeys(users)), self.users
        new = [name for name, row in zip(names, old.ids.rows(names), strict=True) if row < 0]
        rows = np.r_[: len(old.ids), np.full(len(new) + 1, -1)]
        empty = sparse.csr_array((len(new), len(self.items.ids)), dtype=bool)
        return replace(
            self,
            users=Side(Vocabulary(old.ids.ids + new), old.vectors[rows], old.biases[rows]),
            personal=np.r_[self.personal, np.zeros(len(new), bool)],
            seen=sparse.vstack([self.seen, empty], format="csr"),
        )

    def with_newcomers(self, new: "Newcomers | None") -> "Model":
        """A copy that serves these users from their friends, but for any that it serves already."""
        if new is None or self.friends is None:
            return self
        rows = self.users.ids.rows(new.ids)
        fresh = ~(self._is_personal(rows) | np.isin(rows, self.friends.rows))
        if not fresh.any():
            return self
        ids = [new.ids[at] for at in np.flatnonzero(fresh).tolist()]
        model = self.with_users(ids)  # its arrays are copies
        rows = model.users.ids.rows(ids)
        model.users.vectors[rows], model.users.biases[rows] = new.vectors[fresh], new.biases[fresh]
        model.personal[rows] = True
        own = np.zeros(len(rows), np.float32)
        return replace(model, friends=self.friends.serving(rows, own, new.mix[fresh]))

    def predict_rows(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """``predict`` for rows of the vocabularies."""
        scores = self.users.biases[users].astype(np.float64) + self.items.biases[items]
        for start in range(0, len(users), BLOCK_PAIRS):
            block = slice(start, start + BLOCK_PAIRS)
            scores[block] += np.einsum(
                "ij,ij->i", self.users.vectors[users[block]], self.items.vectors[items[block]]
            )
        scores += self.offset
        return scores.clip(*self.scale) if self.feedback == "explicit" else scores

    def score_rows(self, users: np.ndarray) -> np.ndarray:
        """The scores by which these users' lists are sorted, one column for each item."""
        scores = self.users.vectors[users] @ self.items.vectors[:-1].T
        if self.offset or self.items.biases.any() or self.users.biases[users].any():
            scores += self.items.biases[:-1] + np.float32(self.offset)
            scores += self.users.biases[users, None]
        scores[~self._is_personal(users)] = self.popularity
        if self.friends is not None:
            self.friends.blend(users, scores)
        return scores

    def save(self, folder: str | PathLike[str]) -> None:
        """Write ``model.npz`` into ``folder``."""
        facts = {
            "feedback": self.feedback,
            "offset": self.offset,
            "scale": self.scale,
            "users": self.users.ids.ids,
            "items": self.items.ids.ids,
        }
        arrays = {
            "user_vectors": self.users.vectors,
            "user_biases": self.users.biases,
            "item_vectors": self.items.vectors,
            "item_biases": self.items.biases,
            "personal": self.personal,
            "popularity": self.popularity,
            "seen_starts": self.seen.indptr,
            "seen_items": self.seen.indices,
        }
        if self.friends is not None:  # a reader of format 1 would serve other lists
            facts["format"] = 2
            arrays |= self.friends.arrays()
        if not self.id_rule.is_plain:  # an older reader would not find the users
            facts |= {"format": 3, "id_rule": self.id_rule.as_dict()}
        write_archive(Path(folder) / MODEL_FILE, facts, arrays)

    def _is_personal(self, rows: np.ndarray) -> np.ndarray:
        return np.append(self.personal, False)[rows]

    def _knowing(self, users: list[str]) -> tuple["Model", list[str]]:
        """This model with any of these users who were welcomed since, and their evened-out ids."""
        names = self.id_rule.even(users)
        if self.welcomed is None:
            return self, names
        lacking = np.flatnonzero(~self._is_personal(self.users.ids.rows(names))).tolist()
        if not lacking:
            return self, names
        return self.with_newcomers(self.welcomed([names[at] for at in lacking])), names

    def _user_rows(self, names: list[str]) -> np.ndarray:
        """The part of a model expects strangers, and so does not warn of them."""
        return self.users.ids.rows(names) if self.whole else _rows(self.users.ids, names, "user")

    def _with_rows(self, rows: np.ndarray) -> "Model":
        old, with_average = self.users, np.append(rows, -1)
        ids = Vocabulary(old.ids.ids[row] for row in rows.tolist())
        return replace(
            self,
            users=Side(ids, old.vectors[with_average], old.biases[with_average]),
            personal=self.personal[rows],
            seen=self.seen[rows],
            friends=self.friends and self.friends.among(rows),
        )

    def _known_items(self, rows: np.ndarray, ids: list[str], what: str) -> np.ndarray:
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
        if not (inside := (narrow >= np.float32(low)) & (narrow <= np.float32(high))).all():
            raise InputError(
                f"The rating {values[inside.argmin()]:g} is not on the model's scale, which is "
                f"{low:g} to {high:g}."
            )
        return values

    @cached_property
    def _taste_prior(self) -> tuple[np.ndarray, np.ndarray, float]:
        """How users' rows spread, the items with a column for the bias, and a rating's noise."""
        sample = np.flatnonzero(self.personal)
        sample = sample[:: len(sample) // fold_in.MOST_USERS + 1]
        rows = np.c_[self.users.vectors[sample], self.users.biases[sample]]
        covariance = fold_in.spread(rows.astype(np.float64))
        items = np.c_[self.items.vectors[:-1], np.ones(len(self.items.ids))]
        if self.feedback == "explicit":
            return covariance, items, (fold_in.RATING_NOISE * (self.scale[1] - self.scale[0])) ** 2
        return covariance, items, fold_in.touch_noise(covariance, items, self.popularity)

    def _fold_in(
        self, histories: dict[int, dict[int, float]], prior: tuple[np.ndarray, np.ndarray, float]
    ) -> "Model":
        """Move these users, in a model whose users' arrays are not yet shared with another."""
        vectors, biases, rows = self.users.vectors, self.users.biases, np.array(list(histories))
        covariance, items, noise = prior

        def look(row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            given, targets = list(histories[row]), np.array(list(histories[row].values()))
            scores = items[given] @ np.r_[vectors[row], biases[row]] + self.items.biases[given]
            earlier = self.seen.indices[self.seen.indptr[row] : self.seen.indptr[row + 1]]
            held = np.union1d(given, earlier) if self.personal[row] else given
            return items[given], targets - self.offset - scores, items[held]

        moves = fold_in.shifts(covariance, noise, map(look, histories))
        vectors[rows] += moves[:, :-1]
        biases[rows] += moves[:, -1]
        if (friends := self.friends) is not None:  # what the friends say is in the prior vector
            kept = ~np.isin(friends.rows, rows)
            friends = FriendLists(
                friends.rows[kept], friends.own[kept], friends.mix[kept], friends.profiles
            )
        self.personal[rows] = True
        pairs = np.array([(row, item) for row, its in histories.items() for item in its]).T
        given = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), self.seen.shape)
        return replace(self, seen=self.seen + given, friends=friends)


def load_model(folder: str | PathLike[str]) -> Model:
    """Load the model of a run's folder, or of a folder that ``Model.save`` wrote.

    A private run's model also serves all whom its series has welcomed, or welcomes later.
    """
    root = Path(folder).expanduser()
    places = [root / "model" / MODEL_FILE, root / MODEL_FILE, root]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise DataError(
            f"{root}: there is no saved model here. Give the folder of a finished run; "
            "`sparsefed train --resume` finishes an interrupted one."
        )
    model = _read_model(path)
    return _following(model, root) if path == places[0] and model.friends else model


def _following(model: Model, run: Path) -> Model:
    from sparsefed.model.welcomed import WelcomedUsers

    found = WelcomedUsers.of(run, model.users.vectors, model.users.biases)
    return replace(model.with_newcomers(found(None)), welcomed=found) if found else model


def _read_model(path: Path) -> Model:
    with read_archive(path, "model") as (facts, arrays):
        users = _read_side(facts["users"], arrays, "user", None)
        items = _read_side(facts["items"], arrays, "item", users.vectors.shape[1])
        shape = len(users.ids), len(items.ids)
        columns = checked(arrays, "seen_items", [None], "i")
        starts = checked(arrays, "seen_starts", [shape[0] + 1], "i")
        seen = sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape=shape)
        seen.check_format()
        low, high = facts["scale"]
        return Model(
            feedback=facts["feedback"],
            users=users,
            items=items,
            offset=float(facts["offset"]),
            scale=(float(low), float(high)),
            personal=checked(arrays, "personal", shape[:1], "b"),
            popularity=checked(arrays, "popularity", shape[1:]),
            seen=seen,
            friends=FriendLists.read(arrays, shape[1]),
            id_rule=IdRule.from_dict(facts.get("id_rule")),
        )


def _read_side(
    ids: list[str], arrays: dict[str, np.ndarray], name: str, factors: int | None
) -> Side:
    return Side(
        Vocabulary(ids),
        checked(arrays, f"{name}_vectors", [len(ids) + 1, factors]),
        checked(arrays, f"{name}_biases", [len(ids) + 1]),
    )


def _texts(values: Ids) -> list[str]:
    """Ids as training reads them. A null becomes the empty text, which no model knows."""
    return [text or "" for text in as_ids(values)]


def _rows(known: Vocabulary, ids: list[str], side: str) -> np.ndarray:
    rows = known.rows(ids)
    if 2 * (unknown := int((rows < 0).sum())) > len(rows):
        log.warning(
            "%d of %d %s ids are unknown to the model, such as %r. Its own are written like %r.",
            *(unknown, len(rows), side, ids[rows.argmin()], known.ids[0]),
        )
    return rows


def _named(
    blocks: Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]], users: list[str], items: list[str]
) -> Iterator[tuple[str, list[str], list[float]]]:
    each = (one for _, best, scores in blocks for one in zip(best, scores, strict=True))
    for user, (best, scores) in zip(users, each, strict=True):
        filled = scores > -np.inf
        yield user, [items[item] for item in best[filled].tolist()], scores[filled].tolist()
