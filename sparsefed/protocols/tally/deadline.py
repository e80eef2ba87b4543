"""When a request's replies leave. Adding up takes longer with more links, which must not show."""

import time

# Allowances for the work, each a few times what it takes on one core of today.
REQUEST_SECONDS = 0.03  # for the commit
ROW_SECONDS = 1e-4
PLACE_SECONDS = 3e-4  # for the mask and the noise of one count
FRIEND_SECONDS = 2.5e-6  # for one place of one friend's ballot
LONGEST_SECONDS = 3.0
# Where the worst case would take longer than that, the real time is rounded up instead.
STEP_SECONDS, STEP_SECONDS_PER_COUNT = 0.1, 5e-6


def step_seconds(rows: int, tallies: int, groups: int, most_friends: int) -> float:
    """The time for the worst case of a small request, and a step of rounding for a large one."""
    each = (groups + 1) * (PLACE_SECONDS + FRIEND_SECONDS * most_friends)
    worst = REQUEST_SECONDS + ROW_SECONDS * rows + tallies * each
    if worst <= LONGEST_SECONDS:
        return worst
    return STEP_SECONDS + STEP_SECONDS_PER_COUNT * rows * groups


def wait_for_step(started: float, step: float) -> None:
    """Sleep until a whole number of steps has passed since ``started``."""
    time.sleep(-(time.monotonic() - started) % step)
