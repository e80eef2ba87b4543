"""Logging a failure that the service outlives: once, and without any id."""

import logging
import traceback

from sparsefed.errors import SparsefedError

log = logging.getLogger(__name__)


def describe(error: Exception) -> str:
    """The error in words. An unforeseen one may quote an id, so it gives just its place."""
    if isinstance(error, SparsefedError | OSError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {place.filename}:{place.lineno}, which is a bug."


class FailureLog:
    """The state of something that is tried again and again. Only its changes are logged."""

    def __init__(self, effect: str, recovery: str) -> None:
        self._effect, self._recovery = effect, recovery
        self.cause: str | None = None

    def note(self, error: Exception | None) -> None:
        """Take the outcome of one try."""
        before, self.cause = self.cause, None if error is None else describe(error)
        if self.cause is None and before is not None:
            log.info("%s", self._recovery)
        elif self.cause != before:
            log.warning("%s: %s", self._effect, self.cause)
