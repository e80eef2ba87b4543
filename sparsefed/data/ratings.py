"""The rating party's data: who rated what, cleaned and filtered. Never opens the links."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.entries import Entries, describe_dropped, report_dropped
from sparsefed.data.inputs import read_ratings, read_user_list
from sparsefed.data.vocabulary import Vocabulary, fingerprint
from sparsefed.errors import DataError

if TYPE_CHECKING:
    from pandas import DataFrame

log = logging.getLogger(__name__)

# Without data.scale, only a number that no 32-bit float can hold is off the scale.
_LARGEST_RATING = float(np.finfo(np.float32).max)
# A code such as 99 or -1 for "no answer" shows as a rare value far from all the others.
_RARE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Triples:
    """Ratings by row of the vocabularies."""

    user: np.ndarray  # int32
    item: np.ndarray  # int32
    value: np.ndarray  # float32

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: np.ndarray) -> "Triples":
        return Triples(self.user[rows], self.item[rows], self.value[rows])


@dataclass(frozen=True, eq=False)
class Ratings:
    """All that the rating party holds. Triples are sorted by user, then item."""

    users: Vocabulary
    items: Vocabulary
    triples: Triples
    test: Triples | None
    scale: tuple[float, float]
    dropped: dict[str, int]
    fingerprint: str


def load_ratings(config: Config, frame: "DataFrame | None" = None) -> Ratings:
    """Read ``data.ratings`` (or ``frame`` in its place), ``data.test`` and ``data.users``."""
    data, least = config.data, config.data.min_interactions
    dropped: dict[str, int] = {}
    entries = _clean(read_ratings(config, "ratings", frame), config, dropped)
    test = _clean(read_ratings(config, "test"), config, dropped, "test_") if data.test else None

    # The paper's filter: count once, and keep even those whom the other cut leaves with nothing.
    user_ids = entries.first.with_at_least(least)
    user_ids += read_user_list(data, "users") if data.users else []
    item_ids = entries.second.with_at_least(least)
    if test is not None and not least:
        user_ids += test.first.with_at_least(1)
        item_ids += test.second.with_at_least(1)
    users, items = Vocabulary.sorted(user_ids), Vocabulary.sorted(item_ids)

    triples = _index(entries, users, items)
    dropped["below_min_interactions"] = len(entries) - len(triples)
    if not len(triples):
        raise DataError(
            f"{entries.name}: data.min_interactions={least} leaves none of the "
            f"{len(entries):,} ratings. Lower it."
        )
    parts = [triples]
    if test is not None:
        parts.append(_index(test, users, items))
        dropped["test_below_min_interactions"] = len(test) - len(parts[1])
        _check_test(test.name, triples, parts[1], len(items))
    if data.scale is None and config.model.feedback == "explicit":
        _warn_of_strays(entries.name, triples.value)
    return Ratings(
        users,
        items,
        triples,
        test=None if test is None else parts[1],
        scale=data.scale or (float(triples.value.min()), float(triples.value.max())),
        dropped=dropped,
        fingerprint=fingerprint(
            users, items, *(array for part in parts for array in (part.user, part.item, part.value))
        ),
    )


def _clean(entries: Entries, config: Config, total: dict[str, int], prefix: str = "") -> Entries:
    low, high = config.data.scale or (-_LARGEST_RATING, _LARGEST_RATING)
    dropped: dict[str, int] = {}
    entries = entries.without(entries.lacks_id(), "missing_id", dropped)
    entries = entries.without(np.isnan(entries.value), "missing_rating", dropped)
    off_scale = (entries.value < low) | (entries.value > high)
    if config.model.feedback == "implicit":
        off_scale |= entries.value <= 0  # a count of zero is no interaction
    entries = entries.without(off_scale, "off_scale", dropped)
    entries = entries.without(entries.is_superseded(), "repeated_ratings", dropped)
    if not len(entries):
        cause = f"every row was dropped ({describe_dropped(dropped)})"
        raise DataError(
            f"{entries.name} has no ratings: {cause}. Check data.columns and data.scale."
            if any(dropped.values())
            else f"{entries.name} has no ratings: there are no data rows. Export it again."
        )
    report_dropped(entries.name, dropped)
    total.update({prefix + reason: count for reason, count in dropped.items()})
    return entries


def _index(entries: Entries, users: Vocabulary, items: Vocabulary) -> Triples:
    """The entries whose user and item are both known, sorted."""
    triples = Triples(
        users.rows(entries.first.texts).astype(np.int32)[entries.first.codes],
        items.rows(entries.second.texts).astype(np.int32)[entries.second.codes],
        entries.value.astype(np.float32),
    )
    triples = triples[(triples.user >= 0) & (triples.item >= 0)]
    return triples[np.argsort(_pairs(triples, len(items)))]


def _pairs(triples: Triples, items: int) -> np.ndarray:
    return triples.user.astype(np.int64) * items + triples.item


def _check_test(name: str, triples: Triples, test: Triples, items: int) -> None:
    if not len(test):
        raise DataError(f"{name}: data.min_interactions leaves no test rating. Lower it.")
    if shared := int(np.isin(_pairs(test, items), _pairs(triples, items)).sum()):
        log.warning(
            "%s: %d of its pairs are also in the ratings, so test scores will be too good.",
            name,
            shared,
        )


def _warn_of_strays(name: str, values: np.ndarray) -> None:
    low, high = np.quantile(values, [_RARE_SHARE, 1 - _RARE_SHARE], method="nearest")
    reach = max(high - low, abs(high))
    strays = values[(values > high + reach) | (values < low - reach) | (values < 0) & (low > 0)]
    if len(strays):
        log.warning(
            "%s: %d ratings, such as %g, lie far from the rest (%g to %g) and were kept. "
            "Set data.scale to [lowest, highest] to drop what is off the scale.",
            *(name, len(strays), strays[0], low, high),
        )
