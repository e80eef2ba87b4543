"""The noise of a private release: its size, from the config alone, and its sampling.

docs/privacy.md has the derivation. OpenDP does the sampling and the accounting.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsefed.compute.pool import Pool
from sparsefed.config.peer import PrivacyConfig
from sparsefed.errors import ConfigError, LimitError
from sparsefed.party.encoding import Encoding

if TYPE_CHECKING:
    from opendp.mod import Measurement

# A sample lies further out than this many scales with probability under 2·exp(-16²/2) < 2⁻¹⁸⁰.
TAIL_SCALES = 16
SAMPLES_PER_TASK = 1 << 15  # about half a second of OpenDP's time
SEARCH_STEPS = 50  # halvings of the range of rho, which leave only rounding error
# Shares such as 0.1 + 0.2 + 0.7 may add up to a little over 1 in floating point. Rho is cut by
# twice this, which pays for that and for the rounding of the scale.
SLACK = 1e-9


def sensitivity(unit: str, symmetrize: bool) -> float:
    """The most that one link moves A·X in L2 norm, given weights ≤ 1 and rows of length ≤ 1."""
    if unit == "mutual":
        return math.sqrt(2)  # two rows move by up to 1 each
    return math.sqrt(0.5) if symmetrize else 1.0  # two rows by a half each, or one row by 1


def _gaussian(scale: float) -> "Measurement":
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    return measurements.make_gaussian(integers, metrics.l2_distance(T="f64"), scale)


def epsilon_of(rho: float, delta: float) -> float:
    """The epsilon at which OpenDP finds a rho-zCDP release to be (epsilon, delta)-private."""
    from opendp.combinators import make_zCDP_to_approxDP

    profile: Any = make_zCDP_to_approxDP(_gaussian(1.0)).map(math.sqrt(2 * rho))
    return float(profile.epsilon(delta))


@lru_cache(maxsize=64)
def rho_of(epsilon: float, delta: float) -> float:
    """The largest rho, up to epsilon, that keeps within (epsilon, delta)."""
    from opendp.mod import OpenDPException

    low, high = 0.0, epsilon
    for _ in range(SEARCH_STEPS):
        middle = (low + high) / 2
        try:
            fits = epsilon_of(middle, delta) <= epsilon
        except OpenDPException:  # its arithmetic overflows where rho is in the tens of thousands
            fits = False
        low, high = (middle, high) if fits else (low, middle)
    if low == 0:
        raise ConfigError(f"no noise fits privacy.epsilon = {epsilon:g}; choose one near 1 to 10")
    return low * (1 - 2 * SLACK)


@dataclass(frozen=True)
class Noise:
    """Discrete Gaussian noise on the integers of one product."""

    scale: float

    @property
    def headroom(self) -> int:
        """The room that the protocol's modulus leaves for it."""
        return math.ceil(TAIL_SCALES * self.scale)

    def sample(self, shape: tuple[int, int], pool: Pool) -> np.ndarray:
        """Fresh noise from OpenDP's cryptographic generator, which takes no seed."""
        count = shape[0] * shape[1]
        starts = range(0, count, SAMPLES_PER_TASK)
        tasks = [(self.scale, min(SAMPLES_PER_TASK, count - start)) for start in starts]
        return np.concatenate([np.empty(0, np.int64), *pool.map(_sample, tasks)]).reshape(shape)


def _sample(scale: float, count: int) -> np.ndarray:
    return np.array(_gaussian(scale)(np.zeros(count, np.int64)), dtype=np.int64)


class Budget:
    """One run's (epsilon, delta), handed out in shares. Each party keeps its own."""

    def __init__(self, privacy: PrivacyConfig) -> None:
        if privacy.epsilon is None:
            raise ConfigError(
                "privacy.release: private needs privacy.epsilon; 4 is a usual choice, and a "
                "smaller one hides the links better"
            )
        self.epsilon = privacy.epsilon
        self.delta = privacy.delta
        self._unit = privacy.unit
        self._used = 0.0

    def spend(self, share: float, encoding: Encoding) -> Noise:
        """Use up a share of rho, and return the noise that makes one product cost no more."""
        if not 0 < share <= 1 + SLACK - self._used:
            raise LimitError(
                f"a share of {share:g} of the privacy budget was asked for, where "
                f"{max(1 - self._used, 0):g} is left; the shares of a run add up to at most 1"
            )
        rho = share * rho_of(self.epsilon, self.delta)
        distance = sensitivity(self._unit, encoding.symmetrize) * encoding.result_scale
        if rho == 0:
            raise LimitError("this share of privacy.epsilon is too small to calibrate noise for")
        self._used += share
        return Noise(distance / math.sqrt(2 * rho))
