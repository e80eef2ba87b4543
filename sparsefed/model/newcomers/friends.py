"""Features of each user's friends, made from exact sums over the links.

The constants were chosen on the validation parts of Last.fm and Epinions. Each is near the middle
of a wide range that does about as well.
"""

from collections.abc import Callable

import numpy as np

from sparsefed.model.newcomers.groups import unit_rows

# An exact sum over d friends is divided by d + k for each k here, and the regression mixes these
# into a shrinkage that suits each degree.
PSEUDO_FRIENDS = (1.0, 4.0)
# Gaussian bumps around this many users let the regression bend, for instance to one community.
LANDMARKS = 128
BUMP_WIDTH = 2.0  # in units of the variance of the points
# Columns of random signs that measure how much of a user's own code returns after two hops.
ECHO_PROBES = 16
_TINY = 1e-12

FriendSums = Callable[[np.ndarray], np.ndarray]
"""From columns with a row for each user to their sums over each user's friends."""


def taste_codes(
    users: np.ndarray, items: np.ndarray, sources: np.ndarray, dimensions: int
) -> np.ndarray:
    """Unit vectors that say how each of the ``sources`` differs from their average. Zero elsewhere.

    Only the leading ``dimensions`` are kept. Noise is the same on each, so few long ones carry more
    than many short ones.
    """
    dimensions = min(dimensions, users.shape[1])
    codes = np.zeros((len(users), dimensions))
    if sources.any():
        # Weighted by VᵀV, a direction counts for as much as it moves the scores.
        tastes = unit_rows(users[sources] @ (items.T.astype(np.float64) @ items))
        tastes -= tastes.mean(axis=0)
        _, axes = np.linalg.eigh(tastes.T @ tastes)
        codes[sources] = unit_rows(tastes @ axes[:, ::-1][:, :dimensions])
    return codes


def exact_features(
    friend_sums: FriendSums, codes: np.ndarray, sources: np.ndarray, hops: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's features, and whether it has a friend among ``sources``. One product a hop."""
    columns = [codes, sources[:, None]]
    if hops > 1:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(codes), ECHO_PROBES))
        columns.append(signs * sources[:, None])
    width = codes.shape[1]
    sums, degrees, probed = np.hsplit(friend_sums(np.hstack(columns)), [width, width + 1])
    means = sums / (degrees + 1)
    features = [part / (degrees + k) for k in PSEUDO_FRIENDS for part in (sums, degrees)]
    features.append(bumps(means, sources, LANDMARKS))
    if hops > 1:
        features.append(_second_hop(friend_sums, codes, means, columns[-1], probed / (degrees + 1)))
    return np.hstack(features, dtype=np.float32), degrees[:, 0] > 0


def _second_hop(
    friend_sums: FriendSums,
    codes: np.ndarray,
    means: np.ndarray,
    probes: np.ndarray,
    probe_means: np.ndarray,
) -> np.ndarray:
    """The mean over friends of their friends' codes, less the user's own.

    A user with a history is its friends' friend. Left in, that echo would teach the regression to
    trust a feature which holds no such thing for a new user.
    """
    width = codes.shape[1]
    asked = np.hstack([means, np.ones((len(means), 1)), probe_means])
    sums, degrees, returned = np.hsplit(friend_sums(asked), [width, width + 1])
    echo = (returned * probes).mean(axis=1, keepdims=True)
    return (sums - echo * codes) / (degrees + 1)


def bumps(points: np.ndarray, sources: np.ndarray, count: int) -> np.ndarray:
    """How near each point is to each of ``count`` random ones among the ``sources``."""
    known = points[sources]
    if not len(known):
        return points[:, :0]
    landmarks = np.random.default_rng(0).choice(known, min(count, len(known)), replace=False)
    distances = points.astype(np.float32) @ (-2 * landmarks.T).astype(np.float32)
    distances += (points**2).sum(axis=1, keepdims=True)
    distances += (landmarks**2).sum(axis=1)
    distances.clip(0, out=distances)
    distances /= -(BUMP_WIDTH * known.var(axis=0).sum() + _TINY)
    return np.exp(distances, out=distances)
