"""What both blends share: whether there is enough to judge by, and the test of a gain."""

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset

FEWEST_HELD = 100  # validation ratings; fewer would choose by luck
# The standard errors by which the graph must gain. Luck does that about once in 50 tests.
GRAPH_ERRORS = 2.0
OWN_ERRORS = 1.0  # for features that need no graph, where a false alarm claims nothing
PSEUDO_FRIENDS = 3.0  # added to each degree, so that one or two friends count for less


def can_blend(config: Config, dataset: Dataset) -> bool:
    """Whether the blend is on, and has enough held-out ratings to fit its weights."""
    return config.model.blend and len(dataset.validation) >= FEWEST_HELD


def is_clear(gains: np.ndarray, errors: float, users: np.ndarray | None = None) -> bool:
    """Whether the mean of ``gains`` is so many standard errors above 0.

    The gains of one of ``users`` rise and fall together, so they count as one observation.
    """
    if len(gains) < 2:
        return False
    centred = gains - gains.mean()
    by_user = centred if users is None else np.bincount(users, centred)
    return bool(gains.sum() > errors * np.linalg.norm(by_user))
