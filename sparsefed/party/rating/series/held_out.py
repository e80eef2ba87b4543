"""Keeping each rating that shaped a ballot out of every later test and validation part."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.ratings import Triples
from sparsefed.data.split import Dataset

log = logging.getLogger(__name__)

PARTS = ("train", "validation", "test")
TRAIN, UNKNOWN = 0, -1


@dataclass(frozen=True, eq=False, repr=False)
class HeldOutRatings:
    """The part that each (user, item) pair was in. One that was ever trained on stays TRAIN."""

    pairs: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    """A digest of each pair, ascending."""
    parts: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    rule: str = ""
    """Names the shares of a random split. Empty for any other."""

    def including(self, dataset: Dataset, config: Config) -> Self:
        pairs, parts = _pairs_and_parts(dataset)
        pairs, parts = np.r_[pairs, self.pairs], np.r_[parts, self.parts]
        order = np.lexsort((parts != TRAIN, pairs))
        pairs, first = np.unique(pairs[order], return_index=True)
        return replace(self, pairs=pairs, parts=parts[order][first], rule=_rule(config))

    def without(self, users: Sequence[str], items: Sequence[str]) -> Self:
        """The same without these users' pairs with any of ``items``."""
        kept, of_items = np.ones(len(self.pairs), bool), _digests(items, b"item")
        for user in _digests(users, b"user") if len(kept) else ():
            at = np.searchsorted(self.pairs, theirs := user ^ of_items) % len(kept)
            kept[at[self.pairs[at] == theirs]] = False
        return replace(self, pairs=self.pairs[kept], parts=self.parts[kept])

    def parts_of_user(self, user: str, items: Sequence[str]) -> dict[str, str]:
        """The name of the part that the user's rating of each item is in, if it has one."""
        parts = self._parts_of(_digests([user], b"user") ^ _digests(items, b"item"))
        return {items[at]: PARTS[parts[at]] for at in np.flatnonzero(parts != UNKNOWN).tolist()}

    def equals(self, other: Self) -> bool:
        return np.array_equal(self.pairs, other.pairs) and np.array_equal(self.parts, other.parts)

    def applied_to(self, dataset: Dataset, config: Config) -> Dataset:
        """``dataset`` with the ratings that shaped a ballot in its training part.

        Under the same random split all known ratings keep their parts. Otherwise the held-out
        parts would shrink with each training.
        """
        pairs, parts = _pairs_and_parts(dataset)
        earlier = self._parts_of(pairs)
        same_rule = bool(self.rule) and self.rule == _rule(config)
        moved = (earlier != parts) & (earlier != UNKNOWN if same_rule else earlier == TRAIN)
        if not moved.any():
            return dataset
        if not same_rule:
            log.warning(
                "%d held-out ratings have shaped this series' ballots, so they are trained on "
                "instead. Scores on them would be too good.",
                moved.sum(),
            )
        repeated = moved & np.isin(pairs, pairs[parts == TRAIN]) & (parts != TRAIN)
        parts = np.where(repeated, UNKNOWN, np.where(moved, earlier, parts))
        triples = [getattr(dataset, part) for part in PARTS]
        columns = ([getattr(t, name) for t in triples] for name in ("user", "item", "value"))
        everything = Triples(*map(np.concatenate, columns))
        order = np.lexsort((everything.item, everything.user))
        train, validation, test = (everything[order[parts[order] == at]] for at in range(3))
        return replace(dataset, train=train, validation=validation, test=test)

    def _parts_of(self, pairs: np.ndarray) -> np.ndarray:
        if not len(self.pairs):
            return np.full(len(pairs), UNKNOWN, np.int8)
        at = np.searchsorted(self.pairs, pairs) % len(self.pairs)
        return np.where(self.pairs[at] == pairs, self.parts[at], np.int8(UNKNOWN))


def _rule(config: Config) -> str:
    split, data = config.split, config.data
    if split.by != "random" or data.test or data.validation:
        return ""
    return f"{split.test} {split.validation} {split.new_users}"


def _pairs_and_parts(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The digest and the part of each rating, one part after the other."""
    users, items = _digests(dataset.users.ids, b"user"), _digests(dataset.items.ids, b"item")
    triples = [getattr(dataset, part) for part in PARTS]
    pairs = np.concatenate([users[part.user] ^ items[part.item] for part in triples])
    return pairs, np.repeat(np.arange(len(PARTS), dtype=np.int8), list(map(len, triples)))


def _digests(ids: Sequence[str], side: bytes) -> np.ndarray:
    texts = (id_.encode(errors="surrogatepass") for id_ in ids)
    digests = (hashlib.blake2b(text, digest_size=8, person=side).digest() for text in texts)
    return np.frombuffer(b"".join(digests), "<u8")
