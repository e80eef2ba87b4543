"""What is taken out of a model or a series: whole users, or only their ballots and tallies."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from sparsefed.model.saved import Model, load_model
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.party.series.request import NO_GROUP
from sparsefed.runs.folder import MODEL


@dataclass(frozen=True)
class Removal(ABC):
    """One kind of removal, of the users with these evened-out ``ids``."""

    ids: list[str]

    @abstractmethod
    def found_in(self, model: Model) -> list[str]:
        """Those of whom the model has something to remove."""

    @abstractmethod
    def found_in_tallies(self, series: Series) -> list[str]:
        """Those of whom a run's stored view of its series has something to remove."""

    def model_of(self, run: Path) -> Model:
        """The run's model, as ``edited`` needs it."""
        return load_model(run / MODEL)

    @abstractmethod
    def edited(self, model: Model) -> Model | None:
        """The model after the removal, or None if it has nothing to remove."""

    @abstractmethod
    def edited_tallies(self, series: Series, items: Sequence[str]) -> Series:
        """A run's stored view of its series, after the removal."""

    @abstractmethod
    def apply(self, store: SeriesStore, items: Sequence[str]) -> list[str]:
        """Change the series' store, and return the users whom it had."""


class Erasure(Removal):
    """Removes the users altogether."""

    def found_in(self, model: Model) -> list[str]:
        return list(compress(self.ids, model.users.ids.rows(self.ids) >= 0))

    def found_in_tallies(self, series: Series) -> list[str]:
        return list(compress(self.ids, series.users.rows(self.ids) >= 0))

    def edited(self, model: Model) -> Model | None:
        return model.without(self.ids) if self.found_in(model) else None

    def edited_tallies(self, series: Series, items: Sequence[str]) -> Series:
        return series.without(self.ids, items)

    def apply(self, store: SeriesStore, items: Sequence[str]) -> list[str]:
        return store.erase(self.ids, items)


class Withdrawal(Removal):
    """Removes the users' ballots and tallies, and keeps what their own history gives them."""

    def found_in(self, model: Model) -> list[str]:
        return list(compress(self.ids, model.has_friends_list(model.users.ids.rows(self.ids))))

    def found_in_tallies(self, series: Series) -> list[str]:
        has_tally = np.isin(series.users.rows(self.ids), series.owners)
        has_vote = series.of(series.votes, self.ids, NO_GROUP) != NO_GROUP
        return list(compress(self.ids, has_tally | has_vote))

    def model_of(self, run: Path) -> Model:
        """Only with its decoder does an older model show which vectors came from friends."""
        return load_model(run)

    def edited(self, model: Model) -> Model | None:
        found = self.found_in(model)
        return model.without_tallies(model.users.ids.rows(found)) if found else None

    def edited_tallies(self, series: Series, items: Sequence[str]) -> Series:
        return series.without_friends(self.ids)

    def apply(self, store: SeriesStore, items: Sequence[str]) -> list[str]:
        return store.withdraw(self.ids)


def removals_since(count: float, run: Path, ids: Sequence[str]) -> list[Removal]:
    """The removals of any of ``ids`` from the run's series, since its count stood at ``count``."""
    with folder.reading(run) as store:
        removals = [Erasure(store.erased(ids, count)), Withdrawal(store.withdrawn(ids, count))]
    return [removal for removal in removals if removal.ids]
