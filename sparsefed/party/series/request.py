"""A request of a series: who asks for a tally, and who votes for which taste group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sparsefed.errors import ConfigError

# A row's role. A first vote gets a tally too, from which the decoder learns. A repeat gets none.
ASK, FIRST_VOTE, REPEAT_VOTE = range(3)
# What a user has done in a series so far, as bits.
ASKED, VOTED = 1, 2
# The scale of a tally's discrete Laplace noise, times epsilon. A link between two first voters
# enters both their tallies.
NOISE = {ASK: 1.0, FIRST_VOTE: 2.0}
# A first vote's tally counts its fellow first voters alone. It helps where they are most voters.
LEAST_REACH = 0.5
NO_GROUP = -1
MIN_EPSILON = 1e-3  # below it the noise is too large to decrypt, and long past any use


def check_epsilon(epsilon: float | None) -> float:
    if epsilon is None or not epsilon >= MIN_EPSILON:
        raise ConfigError(
            f"privacy.release: private needs privacy.epsilon, of {MIN_EPSILON:g} or more; 1 to 4 "
            "is usual, and a smaller one hides the links better"
        )
    return epsilon


def role_bit(role: int) -> int:
    """The bit that a row of this role sets for its user."""
    return ASKED if role == ASK else VOTED


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """One row for each id."""

    ids: Sequence[str]
    roles: np.ndarray
    votes: np.ndarray
    """A voter's taste group, and NO_GROUP for an asker."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> Self:
        ids = [self.ids[row] for row in np.arange(len(self))[rows].tolist()]
        return type(self)(ids, self.roles[rows], self.votes[rows])
