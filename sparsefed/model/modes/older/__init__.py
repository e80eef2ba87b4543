"""The mode of a run that has, or reuses, a private release of noisy sums. None is made any more."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.modes.base import Mode, Rehearsal, StoredSums
from sparsefed.model.modes.older.noisy_sums import SUMS_FILE, NoisySums, SumsRegression
from sparsefed.model.modes.tallies import PrivateTallies
from sparsefed.model.release import Release
from sparsefed.party.graph import Cost
from sparsefed.party.rating.series.folder import has_series

if TYPE_CHECKING:
    import numpy as np
    from pandas import DataFrame

__all__ = ["SUMS_FILE", "OlderRelease"]

log = logging.getLogger(__name__)


class OlderRelease(PrivateTallies):
    """A stored ``release.npz``. It pulls on the vectors in training, and needs no social party."""

    has_social_term = True

    def __init__(self, config: Config, sums: NoisySums) -> None:
        super().__init__(config)
        self._sums = sums

    @classmethod
    def find(cls, config: Config, release: Release | None, run: Path | None) -> Self | None:
        """This mode, if the given release, the run's own or the reused one is of the older kind."""
        if release is None and run is not None:
            release = NoisySums.find(run)
        if release is None and config.privacy.reuse is not None:
            source = Path(config.privacy.reuse).expanduser()
            release = None if has_series(source) else NoisySums.find(source)
        return cls(config, release) if isinstance(release, NoisySums) else None

    def pinned_settings(self) -> Config:
        return self.config

    def resolved(self, dataset: Dataset) -> Config:
        return Mode(self._sums.settings_for(self.config, dataset)).resolved(dataset)

    def rehearse(self, dataset: Dataset) -> Rehearsal:
        self.reused_release()
        self._sums.split_for(self.config, dataset)
        return Rehearsal(epsilon_to_charge=0.0)

    def stored_sums(self, has_history: "np.ndarray") -> StoredSums:
        return SumsRegression(self._sums, has_history)

    def _read_reused(self) -> Release:
        return self._sums

    def _stored_release(self, dataset: Dataset, run: Path) -> tuple[Dataset, Release] | None:
        stored = NoisySums.find(run)
        return None if stored is None else (dataset, stored)

    def _obtain_release(
        self,
        dataset: Dataset,
        run: Path,
        links: "DataFrame | None",
        on_cost: Callable[[Cost], None] | None,
    ) -> tuple[Dataset, Release]:
        source = self.config.privacy.reuse
        log.info("Continuing from the private release in %s. No privacy budget is spent.", source)
        dataset = self._sums.split_for(self.config, dataset)
        self._sums.save_into(run)
        return dataset, self._sums
