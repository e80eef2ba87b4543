"""Turning tallies into a new user's tastes, also tallies that arrive after a model's training."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.newcomers.decoder import Decoder
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import ASK, FIRST_VOTE, LEAST_REACH, NOISE


@dataclass(frozen=True, eq=False, repr=False)
class Newcomers:
    """Users who are served from their friends alone. Each array has a row for each id."""

    ids: list[str]
    mix: np.ndarray
    """The chance of each taste class."""
    vectors: np.ndarray
    biases: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class TallyReader:
    """Turns tallies into tastes for one model. It holds nothing of any single user."""

    decoder: Decoder
    vectors: np.ndarray
    """Each taste class's mean vector, and below its mean bias."""
    biases: np.ndarray

    def newcomers(self, series: Series, ids: Sequence[str]) -> Newcomers:
        """Those of ``ids`` who have a tally."""
        places = Vocabulary(ids).rows(series.users.ids)[series.owners]
        found = np.zeros((len(ids), len(self.decoder.prior)), np.float32)
        for role in (FIRST_VOTE, ASK):  # the less noisy one wins
            if (which := usable(series, places, role)).any():
                scale = NOISE[role] / series.epsilon
                found[places[which]] = self.decoder.beliefs(series.counts[which], scale)
        served = np.flatnonzero(found.any(axis=1))
        mix = found[served]
        biases = (mix @ self.biases[:, None])[:, 0]
        return Newcomers([ids[at] for at in served.tolist()], mix, mix @ self.vectors, biases)


def usable(series: Series, rows: np.ndarray, role: int) -> np.ndarray:
    """Which tallies are of this role, belong to a user who has a row, and count enough ballots."""
    return (rows >= 0) & (series.roles == role) & (series.reach >= LEAST_REACH)
