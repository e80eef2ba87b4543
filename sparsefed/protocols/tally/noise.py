"""The discrete Laplace noise on a tally. OpenDP draws it, from a generator that takes no seed."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

import numpy as np

# A sample lies further out than this many scales with probability under 2·exp(-64) < 2⁻⁹¹.
TAIL_SCALES = 64


def scale_of(epsilon: float, counts_moved: float) -> float:
    """The scale that hides a link which moves this many counts by 1. It is rounded upwards."""
    scale = counts_moved / epsilon
    enough = Fraction(scale) * Fraction(epsilon) >= counts_moved
    return scale if enough else math.nextafter(scale, math.inf)


def sample(scales: np.ndarray, groups: int) -> np.ndarray:
    """A row of ``groups`` fresh integers for each scale."""
    noise = np.zeros((len(scales), groups), np.int64)
    for scale in np.unique(scales):
        rows = scales == scale
        noise[rows] = np.reshape(adder(float(scale))(noise[rows].ravel()), (-1, groups))
    return noise


@lru_cache(maxsize=8)
def adder(scale: float) -> Callable[[np.ndarray], list[int]]:
    """OpenDP's function that adds fresh noise of this scale to each integer."""
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l1_distance(T="i64")
    return measurements.make_laplace(*space, scale)
