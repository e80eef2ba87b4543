from unittest import mock

import pytest

from sparsefed.protocols.tally import deadline


def test_a_small_request_waits_for_its_worst_case_and_a_large_one_is_rounded(monkeypatch):
    monkeypatch.setattr(deadline, "point_seconds", lambda: 2e-7)
    one, two = (deadline.step_seconds(rows, rows, 12, most_friends=512) for rows in (1, 2))
    assert deadline.REQUEST_SECONDS < one < two < deadline.step_seconds(2, 2, 12, 4096)
    assert deadline.step_seconds(10_000, 10_000, 10, 4096) == pytest.approx(0.6)


def test_a_slower_host_allows_itself_more_time():
    def allowed(seconds):
        with mock.patch.object(deadline, "point_seconds", return_value=seconds):
            fixed = deadline.REQUEST_SECONDS + 2 * deadline.COLD_READ_SECONDS
            return deadline.step_seconds(1, 1, 12, 512) - fixed

    assert allowed(6e-7) == pytest.approx(3 * allowed(2e-7))


def test_work_that_overruns_waits_for_a_whole_number_of_steps():
    with mock.patch.object(deadline, "time") as clock:
        clock.monotonic.return_value = 51.3
        deadline.wait_for_step(50.0, 0.6)
    assert clock.sleep.call_args.args == (pytest.approx(0.5),)
