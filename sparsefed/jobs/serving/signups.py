"""Asking the social party about new users, on a line that stays open."""

from sparsefed.jobs.serving.batches import Batches
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.jobs.serving.following import Follower, Served
from sparsefed.jobs.welcome import ask_about
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan

REST_SECONDS = 0.5  # after a failure, since each new connection costs the social party a process
MOST_CALLS = 32  # in one request, so that a crowd's first lists are made while the others wait


class SignUps:
    """Sends the users of one tick in one request. Only the batches' thread uses the line.

    A failure is logged and not raised: the model then simply does not serve those users yet.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._line: SeriesLine | None = None
        self._line_is_for: object = None
        self.trouble = FailureLog(
            "New users get the popular items", "The social party answers again."
        )
        self.added = 0
        self._batches = Batches(
            self._ask, lambda: REST_SECONDS if self.trouble.cause else 0.0, MOST_CALLS
        )
        self.submit = self._batches.submit

    def reconnect(self) -> None:
        """Have the next request dial again, which reads the certificates again."""
        self._line_is_for = None

    def close(self, seconds: float) -> None:
        """The answer to a request that takes longer than this is fetched by the next one."""
        if self._batches.close(seconds) and self._line:
            self._line.close()

    def _ask(self, users: list[str]) -> None:
        served = self._follower.served
        try:
            line = self._line_for(served)
            before = line.cost.total_bytes
            if users:
                self.added += len(ask_about(users, served.model, served.run, line)["added"])
            else:
                _keep_up(served, line)
        except Exception as error:
            self.trouble.note(error)
        else:
            if line.cost.total_bytes > before:  # else there was nothing to ask
                self.trouble.note(None)

    def _line_for(self, served: Served) -> SeriesLine:
        if self._line is None or self._line_is_for != (served.run, served.config):
            if self._line:
                self._line.close()
            self._line, self._line_is_for = SeriesLine(served.config), (served.run, served.config)
        return self._line


def _keep_up(served: Served, line: SeriesLine) -> None:
    """Connect ahead of the next sign-up, fetch any lost answer, and withdraw erased ballots.

    That looks nobody up. Without standing ballots it would be a whole vote, and so is left out.
    """
    with folder.holding(served.run) as store:
        line.finish_pending(store)
        if store["listed"]:
            line.ask(store, Plan())
