"""A thread that does one piece of work for all the calls that have come since its last."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

T = TypeVar("T")

TICK_SECONDS = 0.05


class Batches(Generic[T]):
    """Calls ``work`` with the distinct users of the waiting calls, and gives each the result.

    Work begins only on a fixed grid of ticks, so that its start does not show how long the last
    piece took. ``rest`` gives the seconds to pause after a piece, and ``most`` the calls that
    one piece serves, oldest first.
    """

    def __init__(
        self,
        work: Callable[[list[str]], T],
        rest: Callable[[], float] = lambda: 0.0,
        most: int | None = None,
    ) -> None:
        self._work, self._rest, self._most = work, rest, most
        self._waiting: dict[Future[T], list[str]] = {}
        self._changed, self._closed = threading.Condition(), False
        # A daemon, since the work can wait for a lock or a silent peer.
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def submit(self, users: list[str]) -> Future[T]:
        """Join the next batch. A call that is cancelled before that begins is left out."""
        call: Future[T] = Future()
        call.add_done_callback(self._drop)
        with self._changed:
            self._waiting[call] = users
            self._changed.notify()
        return call

    def close(self, seconds: float) -> bool:
        """Begin no more work. Return whether the work in hand ended within so long."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _drop(self, call: Future[T]) -> None:
        with self._changed:
            self._waiting.pop(call, None)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
            time.sleep(-time.monotonic() % TICK_SECONDS)
            with self._changed:
                if self._closed:
                    return
                waiting = {
                    call: self._waiting.pop(call) for call in list(self._waiting)[: self._most]
                }
            if calls := [call for call in waiting if call.set_running_or_notify_cancel()]:
                self._do(calls, [user for call in calls for user in waiting[call]])
                time.sleep(self._rest())

    def _do(self, calls: list[Future[T]], users: list[str]) -> None:
        try:
            result = self._work(list(dict.fromkeys(users)))
        except Exception as error:
            for call in calls:
                call.set_exception(error)
        else:
            for call in calls:
                call.set_result(result)
