"""Gives each training under a private release its release, and counts the privacy budget spent.

A release is asked for once for each split and ε. Every later training on that split reuses it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sparsefed.config.schema import Config
from sparsefed.data.links import Links
from sparsefed.data.split import Dataset
from sparsefed.errors import InputError
from sparsefed.model.modes import mode_of
from sparsefed.model.release import Release, clear_release, obtain_release
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.graph import Cost
from sparsefed.party.rating.series.folder import has_series
from sparsefed.party.rating.series.snapshot import Series

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class ObtainedRelease:
    """A private release, and how this job came by it."""

    release: Release
    secure: bool = False
    """Whether this job got it by the real protocol, and not in the clear or from a stored run."""
    cost: Cost = field(default_factory=Cost)


class Releases:
    """The private releases of one job. The first seed's is kept in ``folder``, for reuse."""

    def __init__(
        self,
        config: Config,
        folder: Path,
        frame: "DataFrame | None",
        read_links: Callable[[], Links],
    ) -> None:
        self._config, self._folder = config, folder
        self._frame, self._read_links = frame, read_links
        self._is_remote = config.peer.address is not None
        self._by_seed_and_epsilon: dict[tuple[int, float | None], ObtainedRelease] = {}
        self.epsilon_charged = 0.0
        """What a remote social party has charged. A local one keeps no budget."""
        self.epsilon_left: float | None = None

    @cached_property
    def reused(self) -> Release | None:
        """The release that ``privacy.reuse`` names, if any."""
        return mode_of(self._config).reused_release()

    @property
    def traffic(self) -> int:
        """The bytes that all the releases took."""
        return sum(each.cost.total_bytes for each in self._by_seed_and_epsilon.values())

    @property
    def spending(self) -> str:
        """What a remote social party has charged, in words. Empty if nothing."""
        if not self.epsilon_charged:
            return ""
        left = "" if self.epsilon_left is None else f", and {self.epsilon_left:g} is left"
        return (
            f"This spent ε = {self.epsilon_charged:g} of the privacy budget{left}. To use the "
            f"same release again for free, add privacy.reuse={self._folder}"
        )

    def note_spending_on(self, error: BaseException) -> None:
        """Tell the user, beneath this error, how to reuse a release that may have been paid for."""
        if self._is_remote and has_series(self._folder):
            kept = f"The private release is kept. Add privacy.reuse={self._folder}"
            error.add_note(self.spending or f"Its ε may have been spent. {kept}")

    def get(self, config: Config, dataset: Dataset, seed: int, secure: bool) -> ObtainedRelease:
        """Return the one release at the config's ε for ``dataset``, the split of ``seed``.

        Only the first call obtains it. ``secure`` then asks for the real protocol even with both
        files here.
        """
        key = seed, config.privacy.epsilon
        if key not in self._by_seed_and_epsilon:
            # The user's own model settings, so that no trial's luck decides what is asked.
            own = {"model": self._config.model, "train": self._config.train, "seed": seed}
            asking = config.model_copy(update=own)
            self._by_seed_and_epsilon[key] = self._obtain(asking, dataset, secure)
        return self._by_seed_and_epsilon[key]

    def _obtain(self, config: Config, dataset: Dataset, secure: bool) -> ObtainedRelease:
        """Take the reused release, or count one in the clear, or ask the social party for one."""
        if (reused := self.reused) is not None:
            if _awaits_first_answer(reused):
                return self._ask(config, dataset, self._folder)
            return ObtainedRelease(reused)
        if not (secure or self._is_remote):
            tallies = ClearTallies(config, self._read_links())
            return ObtainedRelease(clear_release(config, dataset, tallies))
        is_first_seed = config.seed == self._config.seed
        if not is_first_seed:  # the job's folder holds only one release
            with TemporaryDirectory(prefix="sparsefed-") as scratch:
                return self._ask(config, dataset, Path(scratch))
        if has_series(folder := self._folder):
            raise InputError(f"{folder} holds a private release. Add privacy.reuse={folder}")
        return self._ask(config, dataset, folder)

    def _ask(self, config: Config, dataset: Dataset, folder: Path) -> ObtainedRelease:
        """Get a release by the real protocol. This is where privacy budget is spent."""
        costs: list[Cost] = []
        _, release = obtain_release(config, dataset, folder, self._frame, costs.append)
        if self._is_remote:
            self.epsilon_charged = release.epsilon
            self.epsilon_left = release.epsilon_left if isinstance(release, Series) else None
        return ObtainedRelease(release, secure=True, cost=sum(costs, Cost()))


def _awaits_first_answer(release: Release) -> bool:
    """Whether this is a series of tallies that an interrupted job opened, and left with none."""
    return isinstance(release, Series) and not release.requests
