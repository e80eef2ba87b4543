import numpy as np
import pytest

from sparsefed.jobs.compare import gain
from sparsefed.jobs.compare.gain import UserTotals, gain_over
from sparsefed.model.metrics import UserScores


def totals(values, users=None, squared=False):
    users = np.arange(len(values)) if users is None else users
    return UserTotals.of(UserScores(users, np.asarray(values, float), squared))


def test_the_interval_covers_the_true_gain_when_a_users_ratings_move_together(monkeypatch):
    monkeypatch.setattr(gain, "RESAMPLES", 400)
    random, users, covered = np.random.default_rng(0), np.repeat(np.arange(100), 20), 0
    for _ in range(200):
        model, control = (random.gamma(4, size, 100)[users] for size in (0.81, 1))
        found = gain_over([totals(model, users, True)], [[totals(control, users, True)]])
        covered += found.low < 0.1 < found.high
    assert 180 <= covered <= 198 and found.users == 100


def test_seeds_that_test_the_same_users_do_not_narrow_it():
    model, control = (totals(row) for row in np.random.default_rng(0).random((2, 50)))
    once, often = (gain_over([model] * seeds, [[control] * seeds]) for seeds in (1, 9))
    assert vars(often) == pytest.approx(vars(once))


def test_drawing_many_users_in_groups_gives_the_same_interval(monkeypatch):
    model, control = ([totals(row)] for row in np.random.default_rng(0).random((2, 1500)))
    whole = gain_over(model, [control])
    monkeypatch.setattr(gain, "MOST_DRAWN", 400)
    grouped = gain_over(model, [control])
    assert (grouped.value, grouped.users) == (pytest.approx(whole.value), 1500)
    assert grouped.high - grouped.low == pytest.approx(whole.high - whole.low, rel=0.15)


def test_a_noisy_control_that_is_not_the_best_still_holds_the_interval_down():
    model, steady = [totals([1.0] * 30)], [totals([0.95] * 30)]
    found = gain_over(model, [steady, [totals([0, 1.8] * 15)]])
    assert found.low < 0 < found.value == pytest.approx(1 / 0.95 - 1)


@pytest.mark.parametrize("score, expected", [(0, 0), (0.5, 1)])
def test_a_control_that_scores_nothing_gives_a_finite_gain(score, expected):
    found = gain_over([totals([score] * 30)], [[totals([0] * 30)]])
    assert (found.low, found.value, found.high) == (expected,) * 3
