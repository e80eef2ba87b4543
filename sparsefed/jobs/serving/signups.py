"""Asking the social party about new users, on a connection that stays open."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path

from sparsefed.config.schema import Config
from sparsefed.data.faults import cells_hidden
from sparsefed.jobs.serving.batches import Batches
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.jobs.serving.following import LoadedRun, RunFollower
from sparsefed.jobs.welcome import ConsentList, ask_about
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan

log = logging.getLogger(__name__)

REST_SECONDS = 0.5  # after a failure, since each new connection costs the social party a process
MOST_CALLS = 32  # in one request, so that a crowd's first lists are made while the others wait
CHECK_SECONDS = 2.0  # between checks that the series' store takes a write
KEEP_UP_SECONDS = 15.0  # between checks of the connection


class SignUps:
    """Sends the users of one tick in one request. Only the batches' thread uses the connection.

    A failure is logged and not raised: the model then simply does not serve those users yet.
    """

    def __init__(self, follower: RunFollower, overrides: Sequence[str]) -> None:
        self._follower, self._consent = follower, ConsentList(overrides)
        self._line: SeriesLine | None = None
        self._line_is_for: tuple[Path, Config] | None = None
        effect = "New users get the popular items"
        self.peer_failures = FailureLog(effect, "The social party answers again.")
        self.store_failures = FailureLog(effect, "Sign-ups can be stored again.")
        self.consent_failures = FailureLog(effect, "data.consent can be read again.")
        self.added = 0
        """How many users have been welcomed since the start."""
        self._batches = Batches(self._ask, self._rest_seconds, MOST_CALLS)
        self._stopping = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def submit(self, users: list[str]) -> Future[list[str]]:
        """Ask about these users at the next tick. The result is that tick's without consent."""
        return self._batches.submit(users)

    def reconnect(self) -> None:
        """Have the next request dial again, which reads the certificates again."""
        self._line_is_for = None
        if self._follower.served.has_series:
            self.submit([])

    def close(self, seconds: float) -> None:
        """Stop. If a request takes longer than this, the next start fetches its answer."""
        self._stopping.set()
        if self._batches.close(seconds) and self._line:
            self._line.close()

    def _watch(self) -> None:
        """Check the store and the connection now and then, so that faults show before a sign-up."""
        checked_run, next_check = None, -math.inf
        check: Future[list[str]] | None = None
        while True:
            served = self._follower.served
            if served.has_series:
                self._check_store(served.run)
                is_due = served.run != checked_run or time.monotonic() > next_check
                is_due |= self.consent_failures.cause is not None
                if is_due and (check is None or check.done()):
                    check = self.submit([])
                    checked_run, next_check = served.run, time.monotonic() + KEEP_UP_SECONDS
            if self._stopping.wait(CHECK_SECONDS):
                return

    def _check_store(self, run: Path) -> bool:
        """Whether a sign-up could be stored now. It cannot if the disk is full, for instance."""
        try:
            folder.check_writable(run)
        except Exception as error:
            self.store_failures.note(error)
            return False
        self.store_failures.note(None)
        return True

    def _ask(self, users: list[str]) -> list[str]:
        """Make one tick's request, and return those of ``users`` who have not consented."""
        served = self._follower.served
        try:
            with cells_hidden():
                if users or self.consent_failures.cause:  # so a mended list shows with no sign-up
                    self._consent.refresh(served.run, served.config)
        except Exception as error:
            self.consent_failures.note(error)
            return []
        self.consent_failures.note(None)
        consenting = self._consent.among(users)
        if served.has_series and (consenting or not users):
            self._request(served, consenting)
        return list(set(users).difference(consenting))

    def _request(self, served: LoadedRun, users: list[str]) -> None:
        try:
            line = self._line_for(served)
            bytes_before = line.cost.total_bytes
            if users:
                outcome = ask_about(users, set(users), served.model, served.run, line)
                self.added += len(outcome["added"])
            else:
                _keep_up(served.run, line)
        except Exception as error:
            if self._check_store(served.run):  # else the fault is ours, and has been noted
                self.peer_failures.note(error)
        else:
            if line.cost.total_bytes > bytes_before:  # else there was nothing to ask
                self.peer_failures.note(None)

    def _line_for(self, served: LoadedRun) -> SeriesLine:
        if self._line is None:
            _warn_if_slow(served.run)
        elif self._line_is_for == (served.run, served.config):
            return self._line
        else:
            self._line.close()
        self._line, self._line_is_for = SeriesLine(served.config), (served.run, served.config)
        return self._line

    def _rest_seconds(self) -> float:
        return REST_SECONDS if self.peer_failures.cause or self.store_failures.cause else 0.0


def _warn_if_slow(run: Path) -> None:
    with folder.reading(run) as store:
        if store.listed is False:
            log.warning(
                "The social party has no data.members, so each sign-up takes a vote of all users, "
                "and most will get the popular items at first."
            )


def _keep_up(run: Path, line: SeriesLine) -> None:
    """Connect ahead of the next sign-up, fetch any lost answer, and withdraw erased ballots.

    That looks nobody up. Without standing ballots it would be a whole vote, and so is left out.
    """
    with folder.holding(run) as store:
        line.finish_pending(store)
        if store.listed:
            line.ask(store, Plan())
