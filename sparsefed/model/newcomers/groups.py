"""Taste groups: users with a history, clustered by what they like. Needs no training."""

import numpy as np
from scipy import sparse

from sparsefed.data.split import Dataset
from sparsefed.party.series.request import NO_GROUP

# These were chosen on the validation users of Last.fm, Epinions and FilmTrust.
DIMENSIONS = 16
SPARE_DIMENSIONS, POWER_STEPS = 16, 4  # of the randomised SVD
# An item counts for (its users + ITEM_FLOOR) ** -ITEM_DAMPING, so that hits do not decide alone.
ITEM_FLOOR, ITEM_DAMPING = 5, 0.25
ROUNDS, RESTARTS = 20, 3  # of k-means
SAMPLE = 20_000  # users enough to place the centres
_TINY = 1e-12


def likings(dataset: Dataset, feedback: str) -> sparse.csr_array:
    """Users × items, from the training part alone. A touch is 1, and a rating from 0 to 2."""
    train = dataset.train
    weights = np.ones(len(train), np.float32)
    if feedback == "explicit" and (spread := train.value.std()):
        weights += ((train.value - train.value.mean()) / spread).clip(-1, 1)
    shape = len(dataset.users), len(dataset.items)
    return sparse.csr_array((weights, (train.user, train.item)), shape)


def codes_of(liked: sparse.csr_array) -> np.ndarray:
    """For each row, a unit vector that says how its tastes differ from the average."""
    liked = liked @ sparse.diags_array((liked.sum(axis=0) + ITEM_FLOOR) ** -ITEM_DAMPING)
    liked = sparse.diags_array((liked.power(2).sum(axis=1) + _TINY) ** -0.5) @ liked
    shape = liked.shape[0], DIMENSIONS + SPARE_DIMENSIONS
    basis = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(POWER_STEPS):
        basis = np.linalg.qr(liked @ (liked.T @ basis))[0]
    items = liked.T @ basis
    squares, axes = np.linalg.eigh(items.T @ items)
    tastes = unit_rows(basis @ (axes * np.sqrt(squares.clip(0)))[:, -DIMENSIONS:])
    return unit_rows(tastes - tastes.mean(axis=0))


def cluster(codes: np.ndarray, groups: int, earlier: np.ndarray | None = None) -> np.ndarray:
    """A group for each code, by spherical k-means.

    It starts from any ``earlier`` groups of these users, so that they keep their meaning.
    """
    random = np.random.default_rng(0)
    sample = codes if len(codes) <= SAMPLE else random.choice(codes, SAMPLE, replace=False)
    if earlier is not None and (earlier != NO_GROUP).sum() >= groups:
        starts = [unit_rows(centres(codes, earlier, groups))]
    else:
        starts = [random.choice(sample, groups, len(sample) < groups) for _ in range(RESTARTS)]
    tries = (_settle(sample, start) for start in starts)
    best = max(tries, key=lambda found: (sample @ found.T).max(axis=1).sum())
    return (codes @ best.T).argmax(axis=1)


def extended(codes: np.ndarray, groups: int, earlier: np.ndarray) -> np.ndarray:
    """The ``earlier`` groups, and for each code without one the group with the nearest centre."""
    nearest = (codes @ unit_rows(centres(codes, earlier, groups)).T).argmax(axis=1)
    return np.where(earlier == NO_GROUP, nearest, earlier)


def members(labels: np.ndarray, groups: int) -> sparse.csr_array:
    """Groups × users, with 1 where the user is in the group."""
    users = np.flatnonzero(labels != NO_GROUP)
    ones = np.ones(len(users), np.float32)
    return sparse.csr_array((ones, (labels[users], users)), (groups, len(labels)))


def centres(rows: np.ndarray, labels: np.ndarray, groups: int) -> np.ndarray:
    """Each group's mean row, or zero for an empty group."""
    inside = members(labels, groups)
    return inside @ rows / inside.sum(axis=1).clip(1)[:, None]


def means(
    vectors: np.ndarray, biases: np.ndarray, labels: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean vector and mean bias, where ``labels`` are those of the first rows."""
    known = slice(len(labels))
    return centres(vectors[known], labels, groups), centres(biases[known, None], labels, groups)[
        :, 0
    ]


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(_TINY)


def _settle(codes: np.ndarray, found: np.ndarray) -> np.ndarray:
    for _ in range(ROUNDS):
        means = centres(codes, (codes @ found.T).argmax(axis=1), len(found))
        found = np.where(means.any(axis=1, keepdims=True), unit_rows(means), found)
    return found
