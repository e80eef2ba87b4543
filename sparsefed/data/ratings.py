"""The rating party's data: who rated what, cleaned and filtered. Never opens the links."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.checks.orders import warn_of_odd_items, warn_of_odd_rows
from sparsefed.data.checks.values import warn_of_odd_values
from sparsefed.data.consent import consent_mask
from sparsefed.data.entries import Entries, describe_dropped, report_dropped
from sparsefed.data.inputs import OptionalFrame, is_demo, read_ratings, read_user_list
from sparsefed.data.limits import explaining_lack_of_memory
from sparsefed.data.reading.roles import Edition
from sparsefed.data.returns import with_returns_marked
from sparsefed.data.vocabulary import Vocabulary, fingerprint
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

# Without data.scale, only a number that no 32-bit float can hold is off the scale.
_LARGEST_RATING = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Triples:
    """Ratings as three arrays: the user's row in its vocabulary, the item's, and the value."""

    user: np.ndarray  # int32
    item: np.ndarray  # int32
    value: np.ndarray  # float32

    @classmethod
    def empty(cls) -> "Triples":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))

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
    validation: Triples | None = None
    disliked: Triples = field(default_factory=Triples.empty)  # returned, or below min_rating
    time: np.ndarray | None = None  # of each of the triples, where split.by needs it
    consent: np.ndarray | None = None  # whether each user is in data.consent, if that is set


@explaining_lack_of_memory("data.ratings")
def load_ratings(
    config: Config, frame: OptionalFrame = None, resumed: str | None = None
) -> Ratings:
    """Read ``data.ratings`` (or ``frame`` in its place) and the rating party's other files.

    ``resumed`` is the fingerprint that a stored run began with. If an earlier release read the
    same files to that fingerprint, the run is given those ratings again.
    """
    try:
        ratings = _load(config, frame)
    except DataError:
        if resumed and (earlier := _as_released(config, frame, resumed)):
            return earlier
        raise
    if resumed in (None, ratings.fingerprint):
        return ratings
    return _as_released(config, frame, str(resumed)) or ratings


def _as_released(config: Config, frame: OptionalFrame, wanted: str) -> Ratings | None:
    """The ratings as an earlier release read them, if that gives the ``wanted`` fingerprint.

    The very first also kept the last row of a repeated pair, whatever its time.
    """
    data = config.data.model_copy(update={"columns": {**(config.data.columns or {}), "time": None}})
    untimed = config.model_copy(update={"data": data})
    readings = ((config, Edition.SECOND), (config, Edition.FIRST), (untimed, Edition.FIRST))
    for earlier, edition in readings:
        with suppress(DataError):
            if (ratings := _load(earlier, frame, edition)).fingerprint == wanted:
                log.warning("The files are read as when this run began. A new run would differ.")
                return ratings
    return None


def _load(config: Config, frame: OptionalFrame, edition: Edition = Edition.CURRENT) -> Ratings:
    data, least = config.data, config.data.min_interactions
    dropped: dict[str, int] = {}
    entries = _read_clean(config, "ratings", frame, edition, dropped)
    ready_made = {
        key: _read_clean(config, key, None, edition, dropped)
        for key in ("test", "validation")
        if getattr(data, key)
    }

    # The paper's filter: count once, and keep even those whom the other cut leaves with nothing.
    user_ids = read_user_list(data, "users", entries.first.texts, edition) if data.users else []
    item_ids = []
    for counted in (entries, *(() if least else ready_made.values())):
        user_ids += counted.first.with_at_least(least)
        item_ids += counted.second.with_at_least(least)
    users, items = Vocabulary.sorted(user_ids), Vocabulary.sorted(item_ids)

    parts: dict[str, Triples] = {}
    disliked = []
    for key, part in {"ratings": entries, **ready_made}.items():
        prefix = "" if part is entries else f"{key}_"
        known, rows = _index(part, users, items)
        dropped[f"{prefix}below_min_interactions"] = len(part) - len(known)
        _check_left(part, known, f"data.min_interactions={least}")
        if (liked := _liked(known, config)) is not None:
            disliked.append(known[~liked])
            known, rows = known[liked], rows[liked]
            if data.min_rating is None:
                dropped[f"{prefix}returned"] = len(disliked[-1])
                _check_not_all_returned(part, known)
            else:
                dropped[f"{prefix}below_min_rating"] = len(disliked[-1])
                _check_left(part, known, f"data.min_rating={data.min_rating:g}")
        if part is entries:
            time = None if config.split.by == "random" else _times(entries, rows, config.split.by)
        _warn_of_overlap(part.name, known, parts, len(items))
        parts[key] = known

    triples = parts["ratings"]
    warn_of_odd_values(entries.name, triples.value, entries.meaning, config)
    # Stored runs hold this digest, so a part adds to it only where its key is set.
    content = [array for part in (*parts.values(), *disliked) for array in vars(part).values()]
    content += [np.empty(0)] * ("validation" in parts) + ([] if time is None else [time])
    return Ratings(
        users,
        items,
        triples,
        test=parts.get("test"),
        scale=data.scale or (float(triples.value.min()), float(triples.value.max())),
        dropped=dropped,
        fingerprint=fingerprint(users, items, *content),
        validation=parts.get("validation"),
        disliked=_joined(disliked),
        time=time,
        consent=consent_mask(data, users),
    )


def _read_clean(
    config: Config, key: str, frame: OptionalFrame, edition: Edition, total: dict[str, int]
) -> Entries:
    """The rows of ``data.<key>``, one for each pair. The dropped ones are counted in ``total``."""
    data, dropped = config.data, dict[str, int]()
    entries = read_ratings(config, key, frame, edition)
    is_checked = key == "ratings" and edition is Edition.CURRENT
    is_checked &= frame is not None or not is_demo(data, key)
    if is_checked:
        warn_of_odd_rows(entries, data, key)
    entries = entries.without(entries.lacks_id(), "missing_id", dropped)
    entries = entries.without(np.isnan(entries.value), "missing_rating", dropped)
    are_counts = config.model.feedback == "implicit" and data.min_rating is None
    has_returns = are_counts and edition is Edition.CURRENT and entries.meaning != "labels"
    if has_returns:
        entries = with_returns_marked(entries, data.repeats)
    if data.repeats == "sum":
        entries = entries.summed()
    low, high = data.scale or (-_LARGEST_RATING, _LARGEST_RATING)
    off_scale = (entries.value < low) | (entries.value > high)
    if are_counts:  # a count of zero is no interaction
        off_scale |= entries.value == 0 if has_returns else entries.value <= 0
    entries = entries.without(off_scale, "off_scale", dropped)
    entries = entries.without(entries.is_superseded(), "repeated_ratings", dropped)
    if not len(entries):
        cause = f"every row was dropped ({describe_dropped(dropped)})"
        raise DataError(
            f"{entries.name} has no ratings: {cause}. Check data.columns and data.scale."
            if any(dropped.values())
            else f"{entries.name} has no ratings: there are no data rows. Export it again."
        )
    report_dropped(entries.name, dropped, config.gives("data.repeats"))
    if is_checked:
        warn_of_odd_items(entries)
    prefix = "" if key == "ratings" else f"{key}_"
    total.update({prefix + reason: count for reason, count in dropped.items()})
    return entries


def _liked(triples: Triples, config: Config) -> np.ndarray | None:
    """Which are likings, or None if there can be no others. The others count only as seen."""
    if config.model.feedback != "implicit":
        return None
    if config.data.min_rating is not None:
        return triples.value >= np.float32(config.data.min_rating)
    is_returned = triples.value < 0
    return ~is_returned if is_returned.any() else None


def _check_not_all_returned(entries: Entries, left: Triples) -> None:
    if not len(left):
        raise DataError(
            f"{entries.name} has no ratings: every item was returned, as its value is negative. "
            "Check data.columns."
        )


def _index(entries: Entries, users: Vocabulary, items: Vocabulary) -> tuple[Triples, np.ndarray]:
    """The entries whose user and item are both known, sorted, and the rows that they came from."""
    triples = Triples(
        users.column_rows(entries.first.texts, entries.first.codes),
        items.column_rows(entries.second.texts, entries.second.codes),
        entries.value.astype(np.float32),
    )
    rows = np.flatnonzero((triples.user >= 0) & (triples.item >= 0))
    rows = rows[np.argsort(_pairs(triples, len(items))[rows])]
    return triples[rows], rows


def _pairs(triples: Triples, items: int) -> np.ndarray:
    return triples.user.astype(np.int64) * items + triples.item


def _joined(parts: list[Triples]) -> Triples:
    columns = zip(*(vars(part).values() for part in (Triples.empty(), *parts)), strict=True)
    return Triples(*map(np.concatenate, columns))


def _check_left(entries: Entries, left: Triples, setting: str) -> None:
    if not len(left):
        raise DataError(
            f"{entries.name}: {setting} leaves none of the {len(entries):,} ratings. Lower it."
        )


def _warn_of_overlap(name: str, part: Triples, earlier: dict[str, Triples], items: int) -> None:
    for key, other in earlier.items():
        if shared := int(np.isin(_pairs(part, items), _pairs(other, items)).sum()):
            log.warning(
                "%s: %d of its pairs are also in the %s, so scores on them will be too good.",
                *(name, shared, "test part" if key == "test" else key),
            )


def _times(entries: Entries, rows: np.ndarray, by: str) -> np.ndarray:
    """The rank of each row's time, so that the form in which times are written has no effect."""
    if entries.times is None:
        raise DataError(
            f"{entries.name}: split.by={by} needs the time of each rating, and no column is "
            "plainly that. Name one timestamp, time or date, say which it is with "
            "data.columns={time: NAME}, or set split.by=random."
        )
    time = entries.times()[rows]
    distinct, ranks = np.unique(np.nan_to_num(time, nan=-np.inf), return_inverse=True)
    if len(distinct) == 1 and len(time) > 1:
        raise DataError(
            f"{entries.name}: split.by={by} needs times that differ, and all are the same or "
            "empty. Name another column with data.columns={time: NAME}, or set split.by=random."
        )
    if missing := int(np.isnan(time).sum()):
        log.warning("%s: %d ratings have no time, and count as the oldest.", entries.name, missing)
    return ranks.astype(np.int64)
