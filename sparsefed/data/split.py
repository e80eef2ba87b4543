"""Seeded train, validation and test parts."""

from dataclasses import dataclass

import numpy as np

from sparsefed.config.data import SplitConfig
from sparsefed.data.ratings import Ratings, Triples
from sparsefed.data.vocabulary import Vocabulary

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


def split_ratings(ratings: Ratings, split: SplitConfig, seed: int) -> Dataset:
    """Deal the ratings out at random. The result depends on their content and the seed alone.

    Users held out whole go to validation or to the test, in the ratio of the two shares. A
    ready-made test part is left as it is, so then they all go to validation.
    """
    triples = ratings.triples
    random = np.random.default_rng([seed, _STREAM])
    test_share = split.test if ratings.test is None else 0.0

    rated = np.flatnonzero(np.bincount(triples.user))
    new_in_test = split.new_users * test_share / ((test_share + split.validation) or 1)
    part_of_user = np.full(len(ratings.users), _TRAIN, dtype=np.int8)
    part_of_user[rated] = _deal(len(rated), new_in_test, split.new_users - new_in_test, random)

    part = part_of_user[triples.user]
    rest = part == _TRAIN
    part[rest] = _deal(int(rest.sum()), test_share, split.validation, random)
    return Dataset(
        ratings.users,
        ratings.items,
        ratings.scale,
        ratings.fingerprint,
        train=triples[part == _TRAIN],
        validation=triples[part == _VALIDATION],
        test=triples[part == _TEST] if ratings.test is None else ratings.test,
    )


def _deal(count: int, test: float, validation: float, random: np.random.Generator) -> np.ndarray:
    """A part for each of ``count`` things. A share above 0 gets one, if training keeps one too."""
    parts = np.full(count, _TRAIN, dtype=np.int8)
    order, start = random.permutation(count), 0
    for part, share in ((_TEST, test), (_VALIDATION, validation)):
        size = max(round(count * share), 1) if round(share, 12) > 0 else 0
        end = min(start + size, count - 1)
        parts[order[start:end]] = part
        start = end
    return parts
