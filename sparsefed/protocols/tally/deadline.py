"""When a request's replies leave. Adding up takes longer with more links, which must not show."""

import math
import time
import timeit
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsefed.crypto.curve import group

REQUEST_SECONDS = 0.03  # for the commit
COLD_READ_SECONDS = 0.002  # for one member or one friend list that is not in the disk cache
# The rest of the work, in the time that this host takes to add one stored point. Each allowance is
# 2.5 to 3 times what was measured on an idle host, so that a busy one keeps it too.
PER_ROW = 375
PER_PLACE = 500  # for the mask and the noise of one count
PER_FRIEND = 30  # for finding a friend's ballot
PER_PLACE_OF_FRIEND = 4.2
LONGEST_SECONDS = 3.0
# Where the worst case would take longer than that, the real time is rounded up instead.
STEP_SECONDS, STEP_SECONDS_PER_COUNT = 0.1, 5e-6

_point_seconds = math.inf


def step_seconds(rows: int, tallies: int, groups: int, most_friends: int) -> float:
    """The time for the worst case of a small request, and a step of rounding for a large one.

    ``rows`` includes the withdrawals.
    """
    worst = REQUEST_SECONDS + rows * (COLD_READ_SECONDS + PER_ROW * point_seconds())
    worst += _tally_seconds(tallies, groups, most_friends)
    if worst <= LONGEST_SECONDS:
        return worst
    return STEP_SECONDS + STEP_SECONDS_PER_COUNT * rows * groups


@contextmanager
def lasting_for_tallies(tallies: int, groups: int, most_friends: int) -> Iterator[None]:
    """Let the block last as long as these tallies could at worst, unless that is too long."""
    worst, started = _tally_seconds(tallies, groups, most_friends), time.monotonic()
    yield
    if worst <= LONGEST_SECONDS:
        time.sleep(max(started + worst - time.monotonic(), 0))


def _tally_seconds(tallies: int, groups: int, most_friends: int) -> float:
    points = (groups + 1) * (PER_PLACE + PER_PLACE_OF_FRIEND * most_friends)
    points += PER_FRIEND * most_friends
    return tallies * (COLD_READ_SECONDS + points * point_seconds())


def point_seconds() -> float:
    """The least time so far in which this process has read and added a point that is nobody's.

    Each call tries again, since a host that was busy for a moment would else stay slow for good.
    """
    global _point_seconds
    count = 1024
    text = np.tile(group.written(group.base_times([2, 3]), group.WIDE_POINT_BYTES), (count // 2, 1))

    def add() -> None:
        group.sums(group.read_again(text), np.arange(count), np.array([0, count]))

    _point_seconds = min(_point_seconds, min(timeit.repeat(add, number=1, repeat=3)) / count)
    return _point_seconds


def wait_for_step(started: float, step: float) -> None:
    """Sleep until a whole number of steps has passed since ``started``."""
    time.sleep(-(time.monotonic() - started) % step)
