"""A served run with its background work: following the series, sign-ups, erasures and saving."""

import logging
import subprocess
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sparsefed.compute.child import Worker
from sparsefed.jobs.forget import Forgotten, forget
from sparsefed.jobs.serving.batches import Batches
from sparsefed.jobs.serving.exclusions import Exclusions
from sparsefed.jobs.serving.failure_log import describe
from sparsefed.jobs.serving.following import LoadedRun, RunFollower
from sparsefed.jobs.serving.signups import SignUps
from sparsefed.jobs.welcome import write_model
from sparsefed.party.rating.series import folder

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 1.0  # how soon a new run, or another process's erasure, is noticed
WRITE_SECONDS = 3600.0  # between writes of model/, each of which is a new model in MLflow
STOP_SECONDS = 4.0  # for the work in hand
LAST_WRITE_SECONDS = 45.0


@dataclass(frozen=True)
class ServiceOptions:
    """The flags of ``sparsefed api`` that do not concern HTTP."""

    overrides: Sequence[str] = ()
    pin: bool = False
    read_only: bool = False
    exclude: Path | None = None


class Service:
    """All that the routes call. Any thread may use it, and no method waits for the social party."""

    def __init__(self, run: Path, options: ServiceOptions = ServiceOptions()) -> None:
        self.follower = RunFollower(run, options.overrides, options.pin)
        self.exclusions = Exclusions(options.exclude, self.served)
        self.writer = None if options.read_only else Writer(self.follower, options.overrides)
        self._stopping, self._reload_wanted = threading.Event(), False
        threading.Thread(target=self._follow, daemon=True).start()

    @property
    def served(self) -> LoadedRun:
        return self.follower.served

    @property
    def sign_ups(self) -> SignUps | None:
        """None while nobody can be welcomed: the run has no series, or we are read-only."""
        return self.writer.sign_ups if self.writer and self.served.has_series else None

    @property
    def problem(self) -> str | None:
        """What on this host keeps users from being welcomed. It names no file and no user."""
        if sign_ups := self.sign_ups:
            if sign_ups.store_failures.cause:
                return "Sign-ups and erasures cannot be stored. The disk may be full."
            if sign_ups.consent_failures.cause:
                return "data.consent cannot be read, so nobody is welcomed."
        return None

    def reload(self) -> None:
        """Soon, read the run, the exclusions and the certificates again. Safe for a signal."""
        self._reload_wanted = True

    def close(self) -> None:
        self._stopping.set()
        if self.writer:
            self.writer.close()

    def _follow(self) -> None:
        while not self._stopping.wait(POLL_SECONDS):
            try:
                if self._reload_wanted:
                    self._reload_wanted = False
                    self._reload()
                else:
                    self.follower.refresh()
            except Exception as error:
                self.follower.failures.note(error)

    def _reload(self) -> None:
        self.exclusions.reload(self.served)
        if self.writer:
            self.writer.sign_ups.reconnect()
        self.follower.reload()
        log.info("Reloaded.")


class Writer:
    """All of a service that changes a file or dials the social party. A read-only one has none."""

    def __init__(self, follower: RunFollower, overrides: Sequence[str]) -> None:
        self._follower, self._overrides = follower, list(overrides)
        self.sign_ups = SignUps(follower, overrides)
        self._erasures = {
            friends_only: Batches(partial(self._erase, friends_only))
            for friends_only in (False, True)
        }
        self._added_at_write: int | None = 0
        """What ``sign_ups.added`` was when model/ last had everyone, if that is known."""
        if follower.served.has_series:
            with folder.reading(follower.served.run) as store:
                if store.has_welcomed:  # a kill may have kept them out of model/
                    self._added_at_write = None
        self._stopping = threading.Event()
        threading.Thread(target=self._write_now_and_then, daemon=True).start()

    def forget(self, users: list[str], friends_only: bool) -> Future[Forgotten]:
        """Erase users, together with those of other calls. It ends once they are served no more."""
        return self._erasures[friends_only].submit(users)

    def close(self) -> None:
        """Finish the work in hand, and write the model once more."""
        self._stopping.set()
        for batches in self._erasures.values():
            batches.close(STOP_SECONDS)
        self.sign_ups.close(STOP_SECONDS)
        last_write = threading.Thread(target=self._write_model, daemon=True)
        last_write.start()
        last_write.join(LAST_WRITE_SECONDS)

    def _erase(self, friends_only: bool, users: list[str]) -> Forgotten:
        run = self._follower.served.run
        try:
            return _in_own_process(forget, run, users, self._overrides, friends_only)
        finally:
            self._follower.refresh()

    def _write_now_and_then(self) -> None:
        while not self._stopping.wait(WRITE_SECONDS):
            self._write_model()

    def _write_model(self) -> None:
        """Write the welcomed users into model/ and MLflow, if there are new ones."""
        served, added = self._follower.served, self.sign_ups.added
        if added == self._added_at_write or not served.has_series:
            return
        try:
            _in_own_process(write_model, served.run, served.config)
            self._added_at_write = added
        except Exception as error:
            log.warning("The series has the new users, but model/ lacks them: %s", describe(error))


def _in_own_process(job: Callable[..., T], *arguments: Any) -> T:
    """Run a job in a process that then ends, and so frees MLflow and its copies of models."""
    # What a library prints can show the tracking URI's credentials.
    with closing(Worker(output=subprocess.DEVNULL)) as worker:
        return worker.call(job, *arguments)
