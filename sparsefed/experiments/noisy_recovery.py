"""The best that we know how to make of a private release."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

FALSE_ALARM_RATE = 0.01
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class NoisyView:
    """sums = A @ inputs + noise, for every user."""

    inputs: np.ndarray
    sums: np.ndarray
    noise_std: float
    symmetric: bool
    """Whether A = (S + Sᵀ)/2, so that a link shows in two rows and may weigh a half."""


def recover_noisy(view: NoisyView, users: np.ndarray) -> list[set[int]]:
    """Name each user's likeliest friends, one at a time, and always at least one.

    Noise leaves no exact answer to find. So a candidate is weighed by how well it explains the
    user's sum, with the friends not yet named taken as random; by how well the user explains the
    candidate's sum; and by how many friends the candidate seems to have.
    """
    guesser = _Guesser(view)
    return [guesser.friends(user) for user in users.tolist()]


class _Guesser:
    def __init__(self, view: NoisyView) -> None:
        self._view = view
        self._weights = (1.0, 0.5) if view.symmetric else (1.0,)
        self._used = view.inputs.any(axis=1)
        used = view.inputs[self._used]
        mean = used.mean(axis=0) if len(used) else np.zeros(used.shape[1])
        # The direction in which all inputs are alike counts a user's friends.
        counter = np.linalg.lstsq(used, np.ones(len(used)))[0]
        self._degrees = (view.sums @ counter).clip(min(self._weights), len(view.sums))
        self._centred = np.where(self._used[:, None], view.inputs - mean, 0)
        self._lengths = (self._centred**2).sum(axis=1)
        self._spread = self._lengths.sum() / max(used.size, 1)
        self._excess = view.sums - self._degrees[:, None] * mean

    def friends(self, user: int) -> set[int]:
        priors = [self._prior(user, weight) for weight in self._weights]
        residual, left = self._excess[user], self._degrees[user]
        named: list[int] = []
        while left > min(self._weights) / 2 and len(named) < len(self._used) - 1:
            fits = self._centred @ residual
            scores = np.array([
                prior + self._log_likelihood(residual, fits, weight, left - weight)
                for prior, weight in zip(priors, self._weights, strict=True)
            ])  # fmt: skip
            scores[:, [user, *named]] = -np.inf
            choice, friend = np.unravel_index(scores.argmax(), scores.shape)
            named.append(int(friend))
            residual = residual - self._weights[choice] * self._centred[friend]
            left -= self._weights[choice]
        return set(named)

    def _variance(self, unnamed: float | np.ndarray) -> np.ndarray:
        return self._view.noise_std**2 + np.maximum(unnamed, 0) * self._spread + _TINY

    def _log_likelihood(
        self, residual: np.ndarray, fits: np.ndarray, weight: float, unnamed: float
    ) -> np.ndarray:
        variance = self._variance(unnamed)
        misfit = residual @ residual - 2 * weight * fits + weight**2 * self._lengths
        return -misfit / (2 * variance) - len(residual) / 2 * np.log(variance)

    def _prior(self, user: int, weight: float) -> np.ndarray:
        prior = np.where(self._used, 0.0, -np.inf)  # the others add nothing to any sum
        if not self._view.symmetric:
            return prior
        evidence = 2 * weight * self._excess @ self._centred[user] - weight**2 * self._lengths[user]
        return prior + np.log(self._degrees) + evidence / (2 * self._variance(self._degrees))


def tell_links(
    view: NoisyView, matrix: sparse.csr_matrix, effects: np.ndarray, pairs: np.ndarray
) -> dict[str, float]:
    """Score the likelihood-ratio test for one link, by someone who knows all the other links.

    That is the strongest observer whom differential privacy covers. ``matrix`` is A. The link
    ``pairs[k]`` = (i, f) adds ``effects[k]`` to (A[i,f], A[f,i]). Each link is tested on the
    release as it is, and on the release that the same noise would have given without it.
    """
    noise = view.sums - matrix @ view.inputs
    user, friend = pairs.T
    shift = np.hstack([effects[:, :1] * view.inputs[friend], effects[:, 1:] * view.inputs[user]])
    size = np.linalg.norm(shift, axis=1)
    absent = (np.hstack([noise[user], noise[friend]]) * shift).sum(axis=1) / size.clip(_TINY)
    present = absent + size
    accuracy = (np.mean(present > size / 2) + np.mean(absent <= size / 2)) / 2
    threshold = np.quantile(absent[size > 0], 1 - FALSE_ALARM_RATE) if size.any() else np.inf
    return {
        "accuracy": float(accuracy),
        "detection_rate": float(np.mean((present > threshold) & (size > 0))),
        "false_alarm_rate": FALSE_ALARM_RATE,
    }


def bounds(epsilon: float, delta: float) -> dict[str, float]:
    """What no test of one link can pass under (epsilon, delta)-differential privacy."""
    shrink = math.exp(-epsilon)
    by_alarms = FALSE_ALARM_RATE / max(shrink, _TINY) + delta
    by_misses = 1 - shrink * (1 - delta - FALSE_ALARM_RATE)
    return {
        "accuracy_bound": (1 + delta * shrink) / (1 + shrink),
        "detection_rate_bound": min(by_alarms, by_misses, 1.0),
    }
