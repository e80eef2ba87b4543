"""Synthetic sets of the paper's shapes, and any set grown to many times its users."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from sparsefed.errors import ConfigError, LimitError

MAX_ENTRIES = 2**31 - 1  # of one matrix, whose indices are 32-bit


@dataclass(frozen=True)
class SetProfile:
    """The sizes that a synthetic set copies from a real one."""

    users: int
    items: int
    links: int
    ratings: int
    mutual_share: float  # of the links, those whose reverse is a link too
    stars: tuple[float, float, float]  # the lowest, the highest and the step


SHAPES = {
    # All measured on the real set after the paper's filter.
    "epinions": SetProfile(11_500, 7_596, 275_117, 283_319, 0.44, (1, 5, 1)),
    # The paper gives users, items and links. The other two are assumed.
    "librarything": SetProfile(15_039, 14_957, 44_710, 530_000, 0.5, (0.5, 5, 0.5)),
}
# Degrees are log-normal. This spread and cap give Epinions' median and largest degree, and keep
# every user's in + out degree far below the default limits.max_degree at any size.
_DEGREE_SPREAD = 1.4
_LARGEST_DEGREE_OVER_MEAN = 42.0
_ACTIVITY_SPREAD = 0.8
_POPULARITY_SPREAD = 0.9
# Up to here all pairs are ranked at once, since redrawing repeats is slow in a dense graph.
_MOST_PAIRS_RANKED = 2_000_000
_TASTES = 4


def grow_links(links: Any, times: int, seed: int) -> sparse.csr_matrix:
    """A graph with ``times`` copies of each user; copy ``c`` of user ``i`` is row ``c·m + i``.

    Each linked pair draws one offset, and copy ``c`` of one user links to copy ``c + offset`` of
    the other. The reverse link takes the opposite offset. So every copy has its original's in- and
    out-degree, weights and mutual links, while paths wander through all the copies.
    """
    links = sparse.csr_matrix(links)
    users = links.shape[0]
    _check_growth(links, times)
    user = np.repeat(np.arange(users, dtype=np.int64), np.diff(links.indptr))
    friend = links.indices.astype(np.int64)
    pairs, pair = np.unique(
        np.minimum(user, friend) * users + np.maximum(user, friend), return_inverse=True
    )
    offset = np.random.default_rng(seed).integers(times, size=len(pairs))[pair]
    offset *= np.sign(friend - user)
    friends = np.empty((times, links.nnz), dtype=np.int32)
    for copy in range(times):
        friends[copy] = (copy + offset) % times * users + friend
    return _stacked(links, times, friends.ravel(), users * times)


def grow_ratings(ratings: Any, times: int) -> sparse.csr_matrix:
    """Ratings for ``times`` copies of each user, who rate alike. Rows are as in ``grow_links``."""
    ratings = sparse.csr_matrix(ratings)
    _check_growth(ratings, times)
    return _stacked(ratings, times, np.tile(ratings.indices, times), ratings.shape[1])


def shaped_links(shape: str, users: int | None = None, seed: int = 0) -> sparse.csr_matrix:
    """A heavy-tailed graph with the paper's counts, or its mean degree at another size.

    It has no self links. With too few users for that degree, half of all pairs are linked.
    """
    like, users = _shape(shape, users)
    random = np.random.default_rng([seed, 0])
    links = round(like.links * users / like.users)
    mutual = round(links * like.mutual_share / 2)
    pairs = min(links - mutual, (users * (users - 1) + 3) // 4)
    mutual = round(mutual * pairs / max(links - mutual, 1))
    weights = _log_normal(users, _DEGREE_SPREAD, random)
    weights = np.minimum(weights, _LARGEST_DEGREE_OVER_MEAN)
    low, high = (ends.astype(np.int32) for ends in np.divmod(_pairs(weights, pairs, random), users))
    flip = random.random(pairs) < 0.5
    user, friend = np.where(flip, high, low), np.where(flip, low, high)
    ends = np.hstack([user, friend[:mutual]]), np.hstack([friend, user[:mutual]])
    return sparse.csr_matrix((np.ones(pairs + mutual), ends), shape=(users, users))


def shaped_ratings(shape: str, users: int | None = None, seed: int = 0) -> sparse.csr_matrix:
    """Low-rank ratings with the shape's items and ratings for each user. Links do not sway them."""
    like, users = _shape(shape, users)
    random = np.random.default_rng([seed, 1])
    count = round(like.ratings * users / like.users)
    activity = _log_normal(users, _ACTIVITY_SPREAD, random)
    popularity = _log_normal(like.items, _POPULARITY_SPREAD, random)
    # Every user has a rating, and so has every item where there are ratings enough.
    turn = np.arange(min(max(users, like.items), count))
    cells = turn % users * like.items + turn % like.items
    while missing := count - len(cells):
        drawn = _draw(activity, missing, random) * like.items + _draw(popularity, missing, random)
        cells = _distinct(np.hstack([cells, drawn]))
    user, item = np.divmod(cells, like.items)

    lowest, highest, step = like.stars
    stars = random.normal(3.95, 0.7, count) + random.normal(0, 0.35, users)[user]
    stars += random.normal(0, 0.5, like.items)[item]
    for _ in range(_TASTES):
        stars += random.normal(0, 0.5, users)[user] * random.normal(0, 0.5, like.items)[item]
    stars = np.clip(np.round(stars / step) * step, lowest, highest)
    return sparse.csr_matrix((stars, (user, item)), shape=(users, like.items))


def _shape(name: str, users: int | None) -> tuple[SetProfile, int]:
    if name not in SHAPES:
        raise ConfigError(f"There is no shape {name!r}. Choose demo, {' or '.join(SHAPES)}.")
    like = SHAPES[name]
    users = like.users if users is None else users
    if users < 1:
        raise ConfigError(f"A synthetic set needs at least one user, not {users}.")
    check_entries(max(like.links, like.ratings) * users // like.users)
    return like, users


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise LimitError(
            f"That set would have {count:,} entries, past the limit of {MAX_ENTRIES:,}. "
            "Ask for fewer users."
        )


def _check_growth(matrix: sparse.csr_matrix, times: int) -> None:
    if times < 1:
        raise ConfigError(f"A set grows 1 or more times, not {times}.")
    check_entries(times * max(matrix.nnz, matrix.shape[0]))


def _stacked(matrix: Any, times: int, indices: np.ndarray, columns: int) -> sparse.csr_matrix:
    starts = np.concatenate([[0], np.cumsum(np.tile(np.diff(matrix.indptr), times))])
    grown = sparse.csr_matrix(
        (np.tile(matrix.data, times), indices, starts), shape=(matrix.shape[0] * times, columns)
    )
    grown.sort_indices()
    return grown


def _log_normal(count: int, spread: float, random: np.random.Generator) -> np.ndarray:
    """Evenly spaced quantiles with mean 1, shuffled: the same tail for every seed."""
    weights = np.exp(spread * special.ndtri((np.arange(count) + 0.5) / count))
    return random.permutation(weights / weights.mean())


def _draw(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    counts = random.multinomial(count, weights / weights.sum())
    return random.permutation(np.repeat(np.arange(len(weights)), counts))


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As ``np.unique``, but quick on keys that are mostly sorted already."""
    keys.sort(kind="stable")
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])] if len(keys) else keys


def _pairs(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Distinct pairs as ``low·users + high``, in random order, likelier between heavy users."""
    users = len(weights)
    if users * (users - 1) // 2 <= _MOST_PAIRS_RANKED:
        low, high = np.triu_indices(users, 1)
        waits = random.exponential(size=len(low)) / (weights[low] * weights[high])
        return random.permutation((low * users + high)[np.argsort(waits)[:count]])
    keys = np.empty(0, dtype=np.int64)
    while missing := count - len(keys):
        one, other = _draw(weights, missing, random), _draw(weights, missing, random)
        drawn = (np.minimum(one, other) * users + np.maximum(one, other))[one != other]
        keys = _distinct(np.hstack([keys, np.sort(drawn)]))
    return random.permutation(keys)
