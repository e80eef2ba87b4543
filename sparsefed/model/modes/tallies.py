"""The private mode: the rating party is shown only noisy counts of friends' taste groups."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsefed.config.load import flatten
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import ConfigError, DataError
from sparsefed.model import release as releases
from sparsefed.model.modes.base import Mode, Rehearsal
from sparsefed.model.newcomers.voting_friends import (
    VotingFriends,
    estimate_voting_friends,
    friends_needed,
)
from sparsefed.model.release import Release
from sparsefed.party.graph import Cost
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import check_epsilon

if TYPE_CHECKING:
    from pandas import DataFrame

    from sparsefed.model.newcomers.reader import TallyReader
    from sparsefed.model.saved import Model

log = logging.getLogger(__name__)


class PrivateTallies(Mode):
    """``privacy.release=private``. The model trains alone, and tallies then reorder lists."""

    name = "private"
    uses_links = is_private = True

    def check_settings(self) -> None:
        if self.config.privacy.reuse is None:
            check_epsilon(self.config.privacy.epsilon)

    def pinned_settings(self) -> Config:
        return releases.settings_for_series(self.config)

    def reused_release(self) -> Release | None:
        if self.config.privacy.reuse is None:
            return None
        source = Path(self.config.privacy.reuse).expanduser()
        release = self._read_reused()
        settings = flatten(self.config)
        for key, fixed in release.fixed.items():
            if settings[key] not in (None, fixed):
                raise ConfigError(
                    f"privacy.reuse: the release in {source} has {key.split('.')[1]} {fixed:g}. "
                    f"Set {key} to that, or leave privacy.reuse out to ask for a new release."
                )
        return release

    def release_for(
        self,
        dataset: Dataset,
        run: Path,
        links: "DataFrame | None" = None,
        on_cost: Callable[[Cost], None] | None = None,
        has_trained: bool = False,
    ) -> tuple[Dataset, Release]:
        if stored := self._stored_release(dataset, run):
            log.info("Using this run's stored private release. No privacy budget is spent.")
            return stored
        if has_trained and not folder.has_series(run):
            raise DataError(
                f"{run} has lost its private release (tallies.npz and series/, or release.npz), "
                "and a new one cannot take its place. Restore it from a copy, or train again."
            )
        self.reused_release()  # refuses settings that the reused release rules out
        return self._obtain_release(dataset, run, links, on_cost)

    def rehearse(self, dataset: Dataset) -> Rehearsal:
        self.reused_release()  # refuses settings that the reused release rules out
        return Rehearsal(self._peer, *releases.rehearse_release(self.config, dataset))

    def with_friend_lists(
        self, model: "Model", dataset: Dataset, release: Release | None
    ) -> tuple["Model", "TallyReader | None"]:
        from sparsefed.model.tally_lists import serve

        return serve(model, dataset, release) if isinstance(release, Series) else (model, None)

    @property
    def label(self) -> str:
        return "tallies"

    def tags(self) -> dict[str, str]:
        tags = {"protocol": self.label}
        if (epsilon := self.config.privacy.epsilon) is not None:
            tags["epsilon"] = f"{epsilon:g}"
        return tags

    def privacy_report(self, release: Release | None) -> dict[str, Any]:
        assert release is not None
        friends = estimate_voting_friends(release) if isinstance(release, Series) else None
        return {
            "release": self.name,
            "epsilon": release.epsilon,
            "epsilon_charged": release.epsilon if self.config.privacy.reuse is None else 0.0,
            "epsilon_left": getattr(release, "epsilon_left", None),
            "voting_friends": None if friends is None else friends.mean,
            "voting_friends_error": None if friends is None else friends.error,
        }

    def describe_privacy(self, report: Mapping[str, Any]) -> str:
        if not report:  # the oldest results have none
            return "ratings hidden; links private"
        epsilon = report["epsilon"]
        spent = f"{epsilon:g} spent"
        if not report["epsilon_charged"]:
            spent += " by an earlier run and no new charge"
        spent += budget_left(report["epsilon_left"])
        return f"ratings hidden; each link private at ε = {epsilon:g} ({spent})"

    def describe_friends(self, report: Mapping[str, Any]) -> str | None:
        if (friends := _voting_friends(report)) is None:
            return None
        text = f"{friends.mean:.1f} ± {friends.error:.1f} voting friends for each user, on average"
        return f"{text}: too few to help much" if friends.are_too_few(report["epsilon"]) else text

    def warnings(self, report: Mapping[str, Any]) -> list[str]:
        friends, epsilon = _voting_friends(report), report["epsilon"]
        if friends is None or not friends.are_too_few(epsilon):
            return []
        return [
            f"Your users have {friends.mean:.1f} voting friends on average, and at ε = {epsilon:g} "
            f"it takes about {friends_needed(epsilon):.2g} to help much. So new users get little "
            "more than the popular items. A friend votes only if they are your user too, with a "
            "history, and both parties write their id alike."
        ]

    def describe_work(self, products: int) -> str:
        return "the private release"

    def _read_reused(self) -> Release:
        return releases.reused_release(self.config)

    def _stored_release(self, dataset: Dataset, run: Path) -> tuple[Dataset, Release] | None:
        return releases.stored_release(self.config, dataset, run)

    def _obtain_release(
        self,
        dataset: Dataset,
        run: Path,
        links: "DataFrame | None",
        on_cost: Callable[[Cost], None] | None,
    ) -> tuple[Dataset, Release]:
        return releases.obtain_release(self.config, dataset, run, links, on_cost)


def _voting_friends(report: Mapping[str, Any]) -> VotingFriends | None:
    if report.get("voting_friends") is None:  # earlier releases' results have none
        return None
    return VotingFriends(report["voting_friends"], report["voting_friends_error"])


def budget_left(epsilon_left: float | None) -> str:
    """The end of a sentence on spending. It is empty where the social party keeps no budget."""
    return "" if epsilon_left is None else f", {epsilon_left:g} left of the budget"
