"""Friend lists, guessed from a request's ballots and noisy tallies. Sees no link."""

import numpy as np

from sparsefed.party.series.request import ASK, NOISE, Request

BANDS = 5  # a count has its own prior for each fifth of the users, by their other counts
LARGEST_COUNT = 200  # whatever is larger stands clear of the noise, and is taken as it is
EM_ROUNDS = 100


def recover_from_tallies(
    request: Request, counts: np.ndarray, epsilon: float, rows: np.ndarray, symmetric: bool
) -> list[set[int]]:
    """For these rows of the request, the rows of their likeliest friends, even if none is likely.

    A tally says how many friends are in each group, and not who they are. So from each group that
    many voters are named: those whose own tallies show the most friends of the user's kind.
    """
    means, medians = np.zeros(counts.shape), np.zeros_like(counts)
    for role, scale in NOISE.items():
        if (chosen := request.roles == role).any():
            means[chosen], medians[chosen] = _denoise(counts[chosen], scale / epsilon)
    groups = [np.flatnonzero(request.votes == group) for group in range(counts.shape[1])]
    degrees = means.sum(axis=1)
    lists = []
    for row in rows.tolist():
        shows_back = symmetric and request.roles[row] != ASK
        likely = means[:, request.votes[row]] if shows_back else degrees
        named: set[int] = set()
        for voters, count in zip(groups, medians[row], strict=True):
            others = voters[voters != row]
            named.update(others[np.argsort(-likely[others], kind="stable")[:count]].tolist())
        lists.append(named)
    return lists


def _denoise(counts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and median of each true count, under priors fitted to all of them."""
    others = counts.sum(axis=1, keepdims=True) - counts
    bands = np.searchsorted(np.quantile(others, np.arange(1, BANDS) / BANDS), others)
    means, medians = counts.astype(float), counts.copy()
    true = np.arange(LARGEST_COUNT + 1)
    for band in np.unique(bands[counts <= LARGEST_COUNT]):
        cells = (bands == band) & (counts <= LARGEST_COUNT)
        # Under Laplace noise, every count of 0 or less says the same.
        seen, index, times = np.unique(
            counts[cells].clip(0), return_inverse=True, return_counts=True
        )
        likelihood = np.exp(-np.abs(seen[:, None] - true) / scale)
        prior = 1 / (1.0 + true) ** 2
        for _ in range(EM_ROUNDS):
            posterior = likelihood * prior
            posterior /= posterior.sum(axis=1, keepdims=True)
            prior = times @ posterior
        means[cells] = (posterior @ true)[index]
        medians[cells] = (posterior.cumsum(axis=1) < 0.5).sum(axis=1)[index]
    return means, medians
