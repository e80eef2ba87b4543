"""Keeping the right run in memory, while runs are added, changed and deleted."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.errors import DataError, SparsefedError
from sparsefed.jobs.forget.rating_party import is_shaped_by_links
from sparsefed.jobs.forget.removal import removals_since
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.model.saved import MODEL_FILE, Model, load_model
from sparsefed.model.saved.series_model import SeriesModel
from sparsefed.party.rating.series import folder
from sparsefed.runs.finished import is_finished, settings_of
from sparsefed.runs.folder import MODEL

log = logging.getLogger(__name__)

RETRY_SECONDS = 60.0  # for a run that could not be loaded, unless its model changes sooner


class RunVersion(NamedTuple):
    """All that tells whether a run has changed since it was loaded."""

    run: Path
    model_file: tuple[int, int, int]
    """Its inode, time of change and size."""
    latest_removal: float
    """Erasing a user who is only in the series' store changes no model's file, but this."""


@dataclass(frozen=True, eq=False)
class LoadedRun:
    """One run in memory. A call uses one of these from start to end."""

    version: RunVersion
    config: Config
    model: Model

    @property
    def run(self) -> Path:
        return self.version.run

    @property
    def has_series(self) -> bool:
        """Whether the run is private, with a series that we may read, and so can welcome users."""
        return isinstance(self.model, SeriesModel)

    @cached_property
    def is_shaped_by_links(self) -> bool:
        """Whether no list can be given without friends, as under an exact release."""
        return is_shaped_by_links(self.model, self.config)


class LoadFailure(NamedTuple):
    reason: str
    retry_at: float


class RunFollower:
    """Keeps the newest finished run of a series in ``served``, or if ``pinned`` the named run.

    ``served`` is replaced whole, and only by a run that has loaded, so no call ever fails for it.
    """

    def __init__(self, named: Path, overrides: Sequence[str], pinned: bool = False) -> None:
        self._named, self._overrides, self._pinned = named.absolute(), overrides, pinned
        self._lock = threading.Lock()
        self._target = named.resolve()  # where a symbolic link led when it was last read
        self._known_runs = [self._target]  # newest first
        self._link_error: Exception | None = None  # why the link's new target is not served
        self._failed: dict[RunVersion, LoadFailure] = {}
        self.failures = FailureLog(
            "The newest run is not served", "The newest run is served again."
        )
        settings_of(named, overrides)  # refuses what is no finished run
        self.served = self._best_run(None)

    def refresh(self) -> None:
        """Take up any newer run or changed model. If that raises, ``served`` stays as it was."""
        with self._lock:
            self._switch_to(self._best_run(self.served))

    def reload(self) -> None:
        """Read the run again even if it looks unchanged, and follow a changed symbolic link."""
        with self._lock:
            self._failed.clear()
            self._link_error = None
            if (target := self._named.resolve()) == self._target:
                self._switch_to(self._best_run(self.served, read_again=True))
                return
            before = self._target, self._known_runs
            self._target, self._known_runs = target, [target]
            try:
                self._switch_to(self._best_run(self.served, read_again=True))
            except (SparsefedError, OSError) as error:
                # Go on following the old run, or its erasures would not be noticed.
                self._target, self._known_runs = before
                self._link_error = error
                raise

    def _switch_to(self, loaded: LoadedRun) -> None:
        if loaded is self.served:
            return
        if loaded.run != self.served.run:
            log.info("Now serving %s.", loaded.run)
        self.served = loaded
        memory.give_back()

    def _best_run(self, current: LoadedRun | None, read_again: bool = False) -> LoadedRun:
        """The newest run that can be loaded, which is ``current`` itself if nothing has changed."""
        first_error: Exception | None = None
        self._update_known_runs()
        for run in filter(is_finished, self._known_runs):
            try:
                version = _version_of(run)
                if current is not None and current.version == version and not read_again:
                    best = current
                else:
                    best = self._load_unless_failed(version)
            except (SparsefedError, OSError) as error:
                first_error = first_error or error
                if current is not None and run == current.run:
                    break  # what we have of it in memory is better than an older run
            else:
                self.failures.note(first_error or self._link_error)
                return best
        raise first_error or DataError(f"{self._target} is gone, or is not a finished run.")

    def _update_known_runs(self) -> None:
        """Ask the series which runs it has now.

        Any surviving run leads to that list, so it does not matter which are deleted or damaged.
        """
        if self._pinned:
            return
        for run in filter(is_finished, self._known_runs):
            with suppress(SparsefedError, OSError):
                if folder.has_series(run):
                    self._known_runs = list(dict.fromkeys([*folder.listed_runs(run), run]))
                    return

    def _load_unless_failed(self, version: RunVersion) -> LoadedRun:
        """Load a run, or repeat its recent error, so that a broken one is not read every second."""
        now = time.monotonic()
        self._failed = {key: its for key, its in self._failed.items() if its.retry_at > now}
        if version in self._failed:
            raise DataError(self._failed[version].reason)
        try:
            return _load(version, self._overrides)
        except (SparsefedError, OSError) as error:
            self._failed[version] = LoadFailure(str(error), now + RETRY_SECONDS)
            raise


def _load(version: RunVersion, overrides: Sequence[str]) -> LoadedRun:
    config, model = settings_of(version.run, overrides), load_model(version.run)
    user_ids, item_ids = model.users.ids.ids, model.items.ids.ids
    if isinstance(model, SeriesModel):
        # A training counts as finished just before it drops the users who left while it ran.
        joined_at = folder.count_when_joined(version.run)
        for removal in removals_since(joined_at, version.run, user_ids):
            if (without_them := removal.edited(model)) is not None:
                model = without_them
    # One trial call builds the model's look-up tables now, and not in a caller's time.
    any_user = user_ids[:1] or ["-"]
    model.only(any_user).with_history(any_user, item_ids[:1])
    return LoadedRun(version, config, model)


def _version_of(run: Path) -> RunVersion:
    file, latest_removal = (run / MODEL / MODEL_FILE).stat(), 0.0
    if _has_readable_series(run):
        with folder.reading(run) as store:
            latest_removal = store.latest_removal
    return RunVersion(run, (file.st_ino, file.st_mtime_ns, file.st_size), latest_removal)


def _has_readable_series(run: Path) -> bool:
    try:
        return folder.has_series(run)
    except PermissionError:  # another user's, whose model can be served all the same
        return False
