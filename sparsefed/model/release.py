"""Getting a training its private release: a stored one, a continued series or a new one."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

from sparsefed.config.load import flatten
from sparsefed.config.retired import is_chosen, say_retired
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import ConfigError, DataError
from sparsefed.model import legacy
from sparsefed.model.newcomers import series_folder
from sparsefed.model.newcomers.series import Series
from sparsefed.model.newcomers.series_folder import FOLDER, STATE, has_series
from sparsefed.party.graph import Cost

if TYPE_CHECKING:
    from pandas import DataFrame

    from sparsefed.party.clear_tallies import ClearTallies

log = logging.getLogger(__name__)

TALLIES_FILE = "tallies.npz"  # the series as one run's model knows it


class Release(Protocol):
    """What a private training was shown of the links."""

    @property
    def epsilon(self) -> float: ...

    @property
    def fixed(self) -> dict[str, float]:
        """The settings that a run which reuses it cannot change."""

    def split_for(self, config: Config, dataset: Dataset) -> Dataset:
        """The split under which it leaks no held-out rating into the scores."""

    def shuffled(self, seed: int) -> Self:
        """The control in which every user gets someone else's friends."""


def is_private(config: Config) -> bool:
    return config.model.kind == "sorec" and config.privacy.release == "private"


def stored_release(config: Config, dataset: Dataset, run: Path) -> tuple[Dataset, Release] | None:
    """The release that ``run`` has already got, if any, with the split that goes with it."""
    if older := legacy.older_release(run):
        return dataset, older
    if not (run / TALLIES_FILE).exists():
        return None
    series = Series.load(run / TALLIES_FILE)
    return series.deal.applied_to(dataset, config) if config.privacy.reuse else dataset, series


def reused_release(config: Config) -> Release:
    """The release that ``privacy.reuse`` names, as it stands."""
    source = Path(str(config.privacy.reuse)).expanduser()
    release: Release | None = legacy.older_release(source)
    if has_series(source):
        release = Series.load(series_folder.home_of(source) / STATE)
    if release is None:
        raise DataError(f"privacy.reuse: {source} has no private release. Name a private run.")
    for key, has in release.fixed.items():
        if flatten(config)[key] not in (None, has):
            raise ConfigError(
                f"privacy.reuse: the release in {source} has {key.split('.')[1]} {has:g}. Set "
                f"{key} to that, or leave privacy.reuse out to ask for a new release."
            )
    return release


def obtain_release(
    config: Config,
    dataset: Dataset,
    run: Path,
    links: "DataFrame | None" = None,
    on_cost: Callable[[Cost], None] | None = None,
) -> tuple[Dataset, Release]:
    """Ask for whatever tallies these users can still get, and store them in ``run``.

    After a crash, the same call goes on where it stopped.
    """
    source = run
    if config.privacy.reuse is not None:
        reused, source = reused_release(config), Path(config.privacy.reuse).expanduser()
        log.info("Continuing from the private release in %s. No privacy budget is spent.", source)
        if older := legacy.older_release(source):
            dataset = reused.split_for(config, dataset)
            older.save_into(run)
            return dataset, older
    elif not has_series(run):
        Series.new(config, dataset).save(run / FOLDER / STATE)
    say_retired(config, "model", "privacy")
    if is_chosen(config, "protocol.name"):
        log.warning("protocol.name has no effect on a private release, which uses tallies.")
    with series_folder.holding(config, run, source, links) as held:
        held.on_cost = on_cost or held.on_cost
        held.finish_pending()
        known = held.series.deal
        if config.privacy.reuse is not None:
            dataset = known.applied_to(dataset, config)
        deal = known.including(dataset, config)
        if batch := held.series.training_batch(config, dataset, retry=not deal.equals(known)):
            held.series = replace(held.series, deal=deal)
            held.ask(batch)
    held.series.save(run / TALLIES_FILE)
    return dataset, held.series


def clear_release(config: Config, dataset: Dataset, social: "ClearTallies") -> Series:
    """A new series with no second party, for a user who holds both files."""
    series = Series.new(config, dataset)
    batch = series.training_batch(config, dataset)
    return series if batch is None else series.after(batch, social.ask(batch))
