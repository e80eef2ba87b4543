"""Keeping the newest finished run of a series in memory, as runs are added, changed and deleted."""

import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sparsefed.compute import memory
from sparsefed.config.schema import Config
from sparsefed.errors import DataError, SparsefedError
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.model.saved import MODEL_FILE, Model, load_model
from sparsefed.model.saved.series_model import SeriesModel
from sparsefed.party.rating.series import folder
from sparsefed.runs.finished import is_finished, settings_of
from sparsefed.runs.folder import MODEL

log = logging.getLogger(__name__)

RETRY_SECONDS = 60.0  # for a run that could not be loaded, unless its model changes sooner

Stamp = tuple[object, ...]


@dataclass(frozen=True, eq=False)
class Served:
    """One run as it was loaded. A call uses one of these from start to end."""

    run: Path
    config: Config
    model: Model
    stamp: Stamp
    """Differs once the run has to be loaded again."""


class Follower:
    """``served`` is replaced whole, and only by a run that has loaded."""

    def __init__(self, run: Path, overrides: Sequence[str]) -> None:
        settings_of(run, overrides)  # refuses what is no finished run
        self._overrides, self._lock = overrides, threading.Lock()
        self._began = {run.resolve(): 0.0}
        self._failed: dict[Stamp, tuple[float, str]] = {}
        self.trouble = FailureLog("The newest run is not served", "The newest run is served again.")
        self.served = self._newest(None)

    def refresh(self, force: bool = False) -> None:
        """Take up any newer run or changed model. If that raises, ``served`` stays as it was."""
        with self._lock:
            if force:
                self._failed.clear()
            newest = self._newest(replace(self.served, stamp=()) if force else self.served)
            if newest is self.served:
                return
            if newest.run != self.served.run:
                log.info("Now serving %s.", newest.run)
            self.served = newest
        memory.give_back()

    def _newest(self, loaded: Served | None) -> Served:
        """The newest run that can be loaded, which may be ``loaded`` itself."""
        errors: list[Exception] = []
        for run in self._finished_runs():
            try:
                found = self._current(run, loaded)
            except (SparsefedError, OSError) as error:
                errors.append(error)
                if loaded and run == loaded.run:  # which is better than an older run
                    break
            else:
                self.trouble.note(errors[0] if errors else None)
                return found
        raise errors[0] if errors else DataError("The run's folder has been moved or deleted.")

    def _current(self, run: Path, loaded: Served | None) -> Served:
        stamp, now = _stamp(run), time.monotonic()
        if loaded and loaded.stamp == stamp:
            return loaded
        self._failed = {key: its for key, its in self._failed.items() if its[0] > now}
        if stamp in self._failed:
            raise DataError(self._failed[stamp][1])
        try:
            return self._load(run, stamp)
        except (SparsefedError, OSError) as error:
            self._failed[stamp] = now + RETRY_SECONDS, str(error)
            raise

    def _finished_runs(self) -> list[Path]:
        """Newest first. Any run that is still there leads to the others."""
        known = sorted(self._began, key=self._began.__getitem__, reverse=True)
        if guide := next((run for run in known if is_finished(run) and _has_series(run)), None):
            self._began = {guide: self._began[guide]} | folder.listed_runs(guide)
        newest_first = sorted(self._began, key=self._began.__getitem__, reverse=True)
        return list(filter(is_finished, newest_first))

    def _load(self, run: Path, stamp: Stamp) -> Served:
        config, model = settings_of(run, self._overrides), load_model(run)
        if isinstance(model, SeriesModel):
            # A training has result.json before it erases those who were forgotten while it ran.
            with folder.reading(run) as store:
                late = store.erased(model.users.ids.ids, self._began[run])
            model = model.without(late) if late else model
        # Build the indexes now, and not in a caller's time.
        user = model.users.ids.ids[:1] or ["-"]
        model.only(user).with_history(user, model.items.ids.ids[:1])
        return Served(run, config, model, stamp)


def _has_series(run: Path) -> bool:
    try:
        return folder.has_series(run)
    except PermissionError:  # another user's, whose model can be served all the same
        return False


def _stamp(run: Path) -> Stamp:
    """Erasing a user who is only in the series' store changes no model's file, so it counts too."""
    file, erased = (run / MODEL / MODEL_FILE).stat(), None
    if _has_series(run):
        with folder.reading(run) as store:
            erased = store.value("SELECT max(time) FROM erased")
    return run, file.st_ino, file.st_mtime_ns, file.st_size, erased
