import threading
from types import SimpleNamespace

import pytest

from sparsefed.jobs.serving import batches
from sparsefed.jobs.serving.batches import TICK_SECONDS, Batches
from tests.support.parties import PATIENCE


def test_calls_that_wait_share_one_batch_and_a_cancelled_one_is_left_out():
    began, free = threading.Event(), threading.Event()

    def work(users):
        began.set()
        free.wait(PATIENCE)
        return users

    queue = Batches(work)
    first = queue.submit(["a"])
    began.wait(PATIENCE)
    second, gone, third = (queue.submit(users) for users in (["b", "c"], ["x"], ["c", "d"]))
    assert gone.cancel() and not first.cancel()
    free.set()
    assert second.result(PATIENCE) == third.result(PATIENCE) == ["b", "c", "d"]
    assert first.result() == ["a"] and queue.close(PATIENCE)


def test_work_begins_on_the_grid_however_long_the_last_took_and_also_if_it_failed(monkeypatch):
    now = [100.013]

    def sleep(seconds):
        now[0] += seconds

    def work(users):
        began = now[0]
        sleep(float(users[0]))
        return began

    monkeypatch.setattr(batches, "time", SimpleNamespace(monotonic=lambda: now[0], sleep=sleep))
    queue = Batches(work)
    assert isinstance(queue.submit(["no number"]).exception(PATIENCE), ValueError)
    for seconds in ("0.001", "0.017", "0.26"):
        ticks = queue.submit([seconds]).result(PATIENCE) / TICK_SECONDS
        assert ticks == pytest.approx(round(ticks), abs=1e-6)
    assert queue.close(PATIENCE)


def test_a_crowd_is_served_in_pieces_oldest_first():
    batches = Batches(list, most=2)
    pieces = [call.result(10) for call in [batches.submit([user]) for user in "abcde"]]
    assert batches.close(10) and max(map(len, pieces)) == 2
    assert list(dict.fromkeys(user for piece in pieces for user in piece)) == list("abcde")
