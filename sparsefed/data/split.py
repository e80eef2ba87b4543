"""Train, validation and test parts: at random, by time, or as one of k folds."""

from dataclasses import dataclass, field

import numpy as np

from sparsefed.config.data import SplitConfig
from sparsefed.data.ratings import Ratings, Triples
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.errors import ConfigError, DataError

_TRAIN, _VALIDATION, _TEST = range(3)
# Keeps the split's random stream apart from others that start from the same seed.
_STREAM = 0x5B117


@dataclass(frozen=True, eq=False)
class Dataset:
    """Ratings in three parts that share their vocabularies."""

    users: Vocabulary
    items: Vocabulary
    scale: tuple[float, float]
    fingerprint: str  # of the ratings before the split
    train: Triples
    validation: Triples
    test: Triples
    # Returned, or below data.min_rating. They are in no part, but their users have seen them.
    disliked: Triples = field(default_factory=Triples.empty)
    consent: np.ndarray | None = None  # whether each user is in data.consent, if that is set


def split_ratings(
    ratings: Ratings, split: SplitConfig, seed: int, fold: tuple[int, int] | None = None
) -> Dataset:
    """Deal the ratings out. The result depends on their content and the seed alone.

    A ready-made part is left as it is. With ``fold=(index, count)``, from 0, ``split.test`` is not
    used: under one seed, each rating is in the test part of exactly one fold.
    """
    triples = ratings.triples
    random = np.random.default_rng([seed, _STREAM])
    part = _fold(ratings, split, random, *fold) if fold else _hold_out(ratings, split, random)
    validation, test = ratings.validation, ratings.test
    return Dataset(
        ratings.users,
        ratings.items,
        ratings.scale,
        ratings.fingerprint,
        train=triples[part == _TRAIN],
        validation=triples[part == _VALIDATION] if validation is None else validation,
        test=triples[part == _TEST] if test is None else test,
        disliked=ratings.disliked,
        consent=ratings.consent,
    )


def _hold_out(ratings: Ratings, split: SplitConfig, random: np.random.Generator) -> np.ndarray:
    """The part of each rating. New users go whole, in the ratio of the two shares."""
    user = ratings.triples.user
    test = split.test if ratings.test is None else 0.0
    validation = split.validation if ratings.validation is None else 0.0
    new_in_test = split.new_users * test / ((test + validation) or 1)
    if ratings.validation is not None:
        new_in_test = split.new_users
        if split.new_users and ratings.test is not None:
            raise ConfigError(
                "split.new_users has no part to put its users in, since data.validation and "
                "data.test give both. Set it to 0."
            )
    rated = np.flatnonzero(np.bincount(user))
    part_of_user = np.full(len(ratings.users), _TRAIN, dtype=np.int8)
    order = random.permutation(len(rated))
    part_of_user[rated] = _deal(order, new_in_test, split.new_users - new_in_test)

    part = part_of_user[user]
    rest = part == _TRAIN
    order = random.permutation(int(rest.sum()))
    if split.by != "random":
        if ratings.time is None:
            raise ConfigError(f"split.by={split.by} needs ratings that were loaded with that key.")
        order = order[np.argsort(-ratings.time[rest][order], kind="stable")]  # the seed breaks ties
    if split.by != "last":
        part[rest] = _deal(order, test, validation)
        return part
    part[rest] = _deal_latest(order, user[rest], test, validation)
    return part


def _deal(order: np.ndarray, test: float, validation: float) -> np.ndarray:
    """The part of each thing, testing the first in ``order``. No share above 0 is left empty."""
    count, start = len(order), 0
    parts = np.full(count, _TRAIN, dtype=np.int8)
    for part, share in ((_TEST, test), (_VALIDATION, validation)):
        size = max(round(count * share), 1) if round(share, 12) > 0 else 0
        end = min(start + size, count - 1)
        parts[order[start:end]] = part
        start = end
    return parts


def _deal_latest(order: np.ndarray, user: np.ndarray, test: float, validation: float) -> np.ndarray:
    """The part of each rating: a user's first in ``order`` is tested, and the next validates.

    Every user keeps at least one for training.
    """
    order = order[np.argsort(user[order], kind="stable")]
    counts = np.bincount(user)
    starts = np.cumsum(counts) - counts
    parts = np.full(len(order), _TRAIN, dtype=np.int8)
    wanted = [part for part, share in ((_TEST, test), (_VALIDATION, validation)) if share]
    for place, part in enumerate(wanted):
        parts[order[starts[counts > place + 1] + place]] = part
    return parts


def _fold(
    ratings: Ratings, split: SplitConfig, random: np.random.Generator, index: int, count: int
) -> np.ndarray:
    """The part of each rating in one fold. Each new user is tested, whole, in one fold."""
    if not 0 <= index < count or count < 2:
        raise ConfigError(f"There is no fold {index} of {count}. Folds count from 0, of 2 or more.")
    if ratings.test is not None or split.by != "random":
        key = f"split.by={split.by}" if ratings.test is None else "data.test"
        raise ConfigError(
            f"Folds test every rating in turn, and {key} fixes the test part. Drop one."
        )
    user = ratings.triples.user
    rated = random.permutation(np.flatnonzero(np.bincount(user)))
    new = rated[: min(round(len(rated) * split.new_users), len(rated) - 1)]
    fold_of_user = np.full(len(ratings.users), -1)
    fold_of_user[new] = np.arange(len(new)) % count
    fold_of = fold_of_user[user]
    rest = np.flatnonzero(fold_of < 0)
    if len(rest) < count:
        raise DataError(f"{len(rest)} ratings are too few for {count} folds. Ask for fewer.")
    fold_of[rest] = random.permutation(len(rest)) % count
    part = np.where(fold_of == index, _TEST, _TRAIN).astype(np.int8)
    if ratings.validation is None:
        share = split.validation * count / (count - 1)  # of what the test leaves
        if share >= 1:
            raise ConfigError(
                f"split.validation leaves {count} folds nothing to train on. Lower it."
            )
        others, rest = new[fold_of_user[new] != index], rest[fold_of[rest] != index]
        held = _deal(random.permutation(len(others)), 0, share) == _VALIDATION
        part[np.isin(user, others[held])] = _VALIDATION
        part[rest] = _deal(random.permutation(len(rest)), 0, share)
    return part
