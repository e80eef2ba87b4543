"""From sums over friends to a guess at a user's own vector."""

import numpy as np

EXACT_DEGREE_WEIGHT = 1.0
PRIVATE_DEGREE_WEIGHT = 0.3
SHRINKAGE = (1.0, 4.0, 16.0)
RIDGE = 1.0


def taste_codes(users, items, sources, dimensions, degree_weight):
    values, axes = np.linalg.eigh(items.T.astype(np.float64) @ items)
    tastes = _unit(users[sources] @ (axes * np.sqrt(values.clip(0))))
    tastes -= tastes.mean(axis=0)
    _, axes = np.linalg.eigh(tastes.T @ tastes)
    tastes = _unit(tastes @ axes[:, ::-1][:, :dimensions])
    codes = np.zeros((len(users), tastes.shape[1] + 1))
    codes[sources, :-1] = tastes * np.sqrt(1 - degree_weight**2)
    codes[sources, -1] = degree_weight
    return codes


def friend_features(sums: np.ndarray, noise_std: float) -> np.ndarray:
    degree = sums[:, -1:].clip(0) / PRIVATE_DEGREE_WEIGHT
    return np.hstack([sums[:, :-1] / (degree + 2 + 3 * noise_std)])


class FriendPrior:
    def __init__(self, features: np.ndarray, known: np.ndarray) -> None:
        self._known = known
        self._features = features - features[known].mean(axis=0)
        fitted = self._features[known]
        self._inverse = np.linalg.inv(fitted.T @ fitted + RIDGE * np.eye(features.shape[1]))

    def guess(self, table: np.ndarray) -> np.ndarray:
        mean = table[self._known].mean(axis=0)
        weights = self._inverse @ (self._features[self._known].T @ table[self._known])
        return (self._features @ weights + mean).astype(np.float32)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-12)
