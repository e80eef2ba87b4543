"""From noisy tallies to a belief about each user's taste class.

Classes are finer clusters than the groups that are voted for. A user of class f with d friends has
a negative binomial number of them in group k, with mean d·shares[f, k], and the tally adds noise of
a known law. Shares and degrees lie on logarithmic grids, so every likelihood is a table look-up.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import sparse, special

# These were chosen on the validation users of Last.fm, Epinions and FilmTrust.
DISPERSION = 3.0  # of the negative binomial
FIRST_SLOPE = 0.6  # the log share that one standard deviation of likeness adds, before any fitting
SHARE_SPREAD = 0.7  # how far a log share may lie from what likeness predicts
DEGREE_POOLING = 20.0  # a class's degrees are those of all users, until it has about this many
ROUNDS = 6
FULL_TRUST_SLOPE = 0.75  # of voters' real tastes on the believed ones; useful graphs give 0.7 to 1

STEP = 0.25
LOG_SHARES = np.arange(-8, STEP, STEP)
LOG_DEGREES = np.arange(-3, 6 + STEP, 2 * STEP)
MAX_COUNT = 128  # a larger tally is scaled down, as it leaves no doubt anyway
BLOCK = 20_000  # tallies that are fitted on, and that are held at once
TRIAL = 2000  # tallies that the trial of a decoder fits on, and as many that judge it


@dataclass(frozen=True, eq=False, repr=False)
class Decoder:
    shares: np.ndarray
    """Classes × groups, as places in LOG_SHARES."""
    prior: np.ndarray
    """Classes × LOG_DEGREES: the chance of each."""
    trust: float = 1.0
    """How far a belief follows its tally. At 0 it is the prior, which gives the popular items."""

    @classmethod
    def fit(
        cls,
        likeness: np.ndarray,
        sizes: tuple[np.ndarray, np.ndarray],
        asked: tuple[np.ndarray, float],
        voted: tuple[np.ndarray, float],
        classes: np.ndarray,
    ) -> Self:
        """Fit by EM, on the counts and noise scale of askers, and of voters of known ``classes``.

        ``likeness`` is classes × groups, and ``sizes`` are the voters in each class and group.
        """
        count, groups = likeness.shape
        likeness = (likeness - likeness.mean()) / (likeness.std() or 1)
        features = np.column_stack([np.tile(np.eye(groups), (count, 1)), likeness.ravel()])
        logs = expected = _normalised(np.log(sizes[1] + 1) + FIRST_SLOPE * likeness)
        degrees = np.full((count, len(LOG_DEGREES)), 1 / len(LOG_DEGREES))
        weights = sizes[0][:, None] + 0.1
        classes = _thinned(classes)
        askers, voters = _one_hot(_thinned(asked[0])), _one_hot(_thinned(voted[0]), classes, count)
        ask_table, vote_table = _log_likelihoods(asked[1]), _log_likelihoods(voted[1])
        for _ in range(ROUNDS):
            decoder = cls(_on_grid(logs), degrees * weights)
            of_askers = decoder._belief(askers, ask_table)
            own = vote_table[:, decoder.shares].transpose(1, 2, 0, 3).reshape(voters.shape[1], -1)
            of_voters = special.softmax(voters @ own + np.log(degrees[classes]), axis=1)

            seen = askers.T @ of_askers.reshape(len(of_askers), degrees.size)
            seen = seen.reshape(groups, MAX_COUNT + 1, count, -1).transpose(2, 0, 1, 3)
            fits = _fits(seen, ask_table) + _fits(voters.T @ of_voters, vote_table)
            fits -= (LOG_SHARES - expected.reshape(-1, 1)) ** 2 / (2 * SHARE_SPREAD**2)
            logs = _normalised((special.softmax(fits, axis=1) @ LOG_SHARES).reshape(count, groups))
            expected = features @ np.linalg.lstsq(features, logs.ravel())[0]

            found = of_askers.sum(axis=0, dtype=np.float64)
            np.add.at(found, classes, of_voters)
            pooled = found.sum(axis=0) + 0.1
            degrees = found + DEGREE_POOLING * pooled / pooled.sum()
            degrees /= degrees.sum(axis=1, keepdims=True)
        return cls(_on_grid(logs), degrees * weights / weights.sum())

    @classmethod
    def fit_and_try(
        cls,
        likeness: np.ndarray,
        sizes: tuple[np.ndarray, np.ndarray],
        asked: tuple[np.ndarray, float],
        voted: tuple[np.ndarray, float],
        classes: np.ndarray,
        tastes: np.ndarray,
    ) -> Self:
        """``fit``, trusted as far as a fit on some voters predicts the ``tastes`` of the others.

        EM finds classes in any tallies, also where friendship says nothing of taste.
        """
        decoder = cls.fit(likeness, sizes, asked, voted, classes)
        order = np.random.default_rng(0).permutation(len(classes))[: 2 * TRIAL]
        (counts, scale), taught, judges = voted, order[::2], order[1::2]
        if not len(judges):
            return decoder
        few = _thinned(asked[0], TRIAL), asked[1]
        trial = cls.fit(likeness, sizes, few, (counts[taught], scale), classes[taught])
        tastes = tastes - trial.prior.sum(axis=1) @ tastes
        believed = trial.beliefs(counts[judges], scale) @ tastes
        slope = _generous_slope(believed, tastes[classes[judges]])
        return replace(decoder, trust=float(np.clip(slope / FULL_TRUST_SLOPE, 0, 1)))

    def beliefs(self, counts: np.ndarray, scale: float) -> np.ndarray:
        """Tallies × classes: the chance that each tally's user is of each class."""
        table = _log_likelihoods(scale)
        blocks = np.split(counts, range(BLOCK, len(counts), BLOCK))
        found = np.vstack([self._belief(_one_hot(block), table).sum(axis=2) for block in blocks])
        return self.trust * found + (1 - self.trust) * self.prior.sum(axis=1, dtype=np.float32)

    def _belief(self, tallies: sparse.csr_array, table: np.ndarray) -> np.ndarray:
        columns = np.arange(tallies.shape[1])
        if tallies.nnz < len(columns):  # a sign-up needs only a few rows of the table
            columns, entries = tallies.indices, np.arange(tallies.nnz)
            shape = tallies.shape[0], tallies.nnz
            tallies = sparse.csr_array((tallies.data, entries, tallies.indptr), shape)
        group, count = np.divmod(columns, MAX_COUNT + 1)
        each = table[count[:, None], self.shares.T[group]].reshape(-1, self.prior.size)
        logs = tallies @ each + np.log(self.prior, dtype=np.float32).ravel()
        return special.softmax(logs, axis=1).reshape(len(logs), *self.prior.shape)


@lru_cache(maxsize=4)
def _log_likelihoods(scale: float) -> np.ndarray:
    """Noisy count × LOG_SHARES × LOG_DEGREES, up to a constant."""
    places = np.arange(len(LOG_SHARES))[:, None] + 2 * np.arange(len(LOG_DEGREES))
    means = np.exp(LOG_SHARES[0] + LOG_DEGREES[0] + STEP * np.arange(places.max() + 1))
    true = np.arange(8 * MAX_COUNT)[:, None]
    logs = special.gammaln(true + DISPERSION) - special.gammaln(true + 1)
    chances = special.softmax(logs + true * np.log(means / (means + DISPERSION)), axis=0)
    noise = np.exp(-np.abs(np.arange(MAX_COUNT + 1)[:, None] - true.T) / scale)
    return np.log(noise @ chances + 1e-30).astype(np.float32)[:, places]


def _one_hot(
    counts: np.ndarray, classes: np.ndarray | None = None, count: int = 1
) -> sparse.csr_array:
    """A row for each tally, with a 1 for each of its (class, group, count)."""
    users, groups = counts.shape
    # Under Laplace noise, a count below zero says just what zero says.
    counts = counts.clip(0)
    counts = counts * MAX_COUNT // counts.max(axis=1, keepdims=True, initial=MAX_COUNT)
    cells = np.arange(groups) + (0 if classes is None else classes[:, None] * groups)
    columns = (cells * (MAX_COUNT + 1) + counts).ravel()
    parts = np.ones(len(columns), np.float32), columns, np.arange(users + 1) * groups
    return sparse.csr_array(parts, (users, count * groups * (MAX_COUNT + 1)))


def _fits(seen: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each (class, group), the expected log likelihood of each share."""
    by_share = table.transpose(0, 2, 1).reshape(-1, len(LOG_SHARES))
    return seen.reshape(-1, len(by_share)) @ by_share


def _generous_slope(x: np.ndarray, y: np.ndarray) -> float:
    """The slope of y's rows on x's, plus its standard error: doubt alone shrinks nothing."""
    products, squares = (x * y).sum(axis=1), (x * x).sum(axis=1)
    if not (total := squares.sum()):
        return np.inf
    slope = products.sum() / total
    return slope + np.linalg.norm(products - slope * squares) / total


def _thinned(rows: np.ndarray, most: int = BLOCK) -> np.ndarray:
    return rows[:: len(rows) // most + 1]


def _normalised(logs: np.ndarray) -> np.ndarray:
    return special.log_softmax(logs, axis=1)


def _on_grid(logs: np.ndarray) -> np.ndarray:
    return np.rint((logs - LOG_SHARES[0]).clip(0) / STEP).astype(np.int64)
