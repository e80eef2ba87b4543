"""A private run's decoder.npz, and the users who were welcomed since its model was written."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.archive import checked, read_archive, write_archive
from sparsefed.model.newcomers import groups
from sparsefed.model.newcomers.decoder import LOG_DEGREES, Decoder
from sparsefed.model.newcomers.reader import Newcomers, TallyReader
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.store import STORE

DECODER = "decoder.npz"


@dataclass(frozen=True)
class _Facts:
    """What decoder.npz holds beside its arrays."""

    format: int
    trust: float


@dataclass(frozen=True)
class WelcomedUsers:
    """Looks users up in the series' store as it is now."""

    run: Path
    reader: TallyReader

    @classmethod
    def of(cls, run: Path, vectors: np.ndarray, biases: np.ndarray) -> Self | None:
        """None unless the run has a series that this user may read."""
        if not (os.access(run / folder.FOLDER, os.R_OK) and (run / DECODER).is_file()):
            return None
        return cls(run.resolve(), load_reader(run, vectors, biases))

    def __call__(self, ids: Sequence[str] | None) -> Newcomers | None:
        """The welcomed users among ``ids``, or all of them, who have a tally."""
        if not folder.has_series(self.run):  # the run has been deleted since it was loaded
            return None
        home = folder.home_of(self.run)
        if not (home / STORE).is_file():  # an older release kept no store, and wrote the model
            return None
        with folder.reading_folder(home) as store:
            series = store.snapshot(store.welcomed() if ids is None else ids)
        chosen = [series.users.ids[row] for row in np.flatnonzero(series.welcomed).tolist()]
        return self.reader.newcomers(series, chosen)


def save_reader(reader: TallyReader, run: Path) -> None:
    decoder = reader.decoder
    arrays = {"shares": decoder.shares, "prior": decoder.prior}
    arrays |= {"vectors": reader.vectors, "biases": reader.biases}
    write_archive(run / DECODER, {"format": 3, "trust": decoder.trust}, arrays)


def load_reader(run: Path, vectors: np.ndarray, biases: np.ndarray) -> TallyReader:
    """Read the run's decoder. ``vectors`` and ``biases`` are those of its model's users."""
    with read_archive(run / DECODER, "decoder", _Facts) as (facts, arrays):
        shares = checked(arrays, "shares", [None, None], "i")
        prior = checked(arrays, "prior", [len(shares), len(LOG_DEGREES)])
        if facts.format == 1:  # it has the class of each of the model's first users instead
            classes = checked(arrays, "classes", [None], "i")
            arrays["vectors"], arrays["biases"] = groups.means(
                vectors, biases, classes, len(shares)
            )
        return TallyReader(
            Decoder(shares, prior, float(facts.trust)),
            checked(arrays, "vectors", [len(shares), vectors.shape[1]]),
            checked(arrays, "biases", [len(shares)]),
        )
