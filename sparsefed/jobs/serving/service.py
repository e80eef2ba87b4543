"""A served run with its background work: following the series, sign-ups, erasures and saving."""

import logging
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from sparsefed.compute.child import Worker
from sparsefed.jobs.forget import Forgotten, forget
from sparsefed.jobs.serving.batches import Batches
from sparsefed.jobs.serving.failure_log import describe
from sparsefed.jobs.serving.following import Follower, Served
from sparsefed.jobs.serving.signups import SignUps
from sparsefed.jobs.welcome import write_model
from sparsefed.model.saved.series_model import SeriesModel
from sparsefed.party.rating.series import folder

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 1.0  # how soon a new run, or another process's erasure, is noticed
KEEP_UP_SECONDS = 15.0  # between checks of the line
WRITE_SECONDS = 3600.0  # between writes of model/, each of which is a new model in MLflow
STOP_SECONDS = 4.0  # for the work in hand
LAST_WRITE_SECONDS = 45.0


class Service:
    """Any thread may use it. No method waits for the social party: they return futures."""

    def __init__(self, run: Path, overrides: Sequence[str] = ()) -> None:
        self._overrides = list(overrides)
        self.follower = Follower(run, overrides)
        self.sign_ups: SignUps | None = None
        """None unless the run has a series."""
        self._written = 0  # what ``sign_ups.added`` was at the latest write
        if isinstance(self.served.model, SeriesModel):
            self._check_series()
            self.sign_ups = SignUps(self.follower)
        self._erasures = Batches(self._erase)
        self._stopping, self._reload_wanted = threading.Event(), False
        for chore in (self._follow, self._write_now_and_then):
            threading.Thread(target=chore, daemon=True).start()

    @property
    def served(self) -> Served:
        return self.follower.served

    def forget(self, users: list[str]) -> Future[Forgotten]:
        """Erase users, together with those of other calls. It ends once they are served no more."""
        return self._erasures.submit(users)

    def reload(self) -> None:
        """Soon, read the run and the certificates again. A signal's handler may call this."""
        self._reload_wanted = True

    def close(self) -> None:
        self._stopping.set()
        self._erasures.close(STOP_SECONDS)
        if self.sign_ups:
            self.sign_ups.close(STOP_SECONDS)
        writer = threading.Thread(target=self._write, daemon=True)
        writer.start()
        writer.join(LAST_WRITE_SECONDS)

    def _check_series(self) -> None:
        with folder.reading(self.served.run) as store:
            if store.value("SELECT 1 FROM users WHERE welcomed"):
                self._written = -1  # a kill may have kept them out of model/
            if store["listed"] is False:
                log.warning(
                    "The social party has no data.members, so each sign-up takes a vote of all "
                    "users, and most will get the popular items at first."
                )

    def _follow(self) -> None:
        checked: tuple[Path | None, float] = None, 0.0
        check: Future[None] | None = None
        while True:
            run, now = self.served.run, time.monotonic()
            is_due = run != checked[0] or now > checked[1] + KEEP_UP_SECONDS
            if self.sign_ups and is_due and (check is None or check.done()):
                check, checked = self.sign_ups.submit([]), (run, now)
            if self._stopping.wait(POLL_SECONDS):
                return
            if force := self._reload_wanted:
                self._reload_wanted, checked = False, (None, 0.0)
                if self.sign_ups:
                    self.sign_ups.reconnect()
            try:
                self.follower.refresh(force)
            except Exception as error:
                self.follower.trouble.note(error)
            else:
                if force:
                    log.info("Reloaded.")

    def _erase(self, users: list[str]) -> Forgotten:
        try:
            return _apart(forget, self.served.run, users, self._overrides)
        finally:
            self.follower.refresh()

    def _write_now_and_then(self) -> None:
        while not self._stopping.wait(WRITE_SECONDS):
            self._write()

    def _write(self) -> None:
        if self.sign_ups is None or (added := self.sign_ups.added) == self._written:
            return
        try:
            _apart(write_model, self.served.run, self.served.config)
            self._written = added
        except Exception as error:
            log.warning("The series has the new users, but model/ lacks them: %s", describe(error))


def _apart(job: Callable[..., T], *arguments: Any) -> T:
    """Run a job in a process of its own, which takes MLflow and copies of models with it."""
    # What a library prints can show the tracking URI's credentials.
    with closing(Worker(output=subprocess.DEVNULL)) as worker:
        return worker.call(job, *arguments)
