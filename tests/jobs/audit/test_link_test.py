import math

import numpy as np
import pytest

from sparsefed.data.links import load_links
from sparsefed.jobs.audit import link_test
from sparsefed.party.series import rule
from sparsefed.protocols.tally import noise
from tests.support.communities import frames, settings


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    """The discrete Laplace distribution, from a seed. Multiply it by changing ``size[0]``."""
    random, size = np.random.default_rng(0), [1.0]

    def sample(scales, groups):
        stop = 1 - np.exp(-1 / (size[0] * scales[:, None]))
        return np.subtract(*random.geometric(stop, (2, len(scales), groups)))

    monkeypatch.setattr(noise, "sample", sample)
    monkeypatch.setattr(link_test, "TRIALS", 3000)
    return size


def results(links=None, **model):
    config = settings({"privacy.release": "private", "privacy.epsilon": 1, "model": model})
    links = load_links(config, frames(1000)[1] if links is None else links)
    return link_test.link_tests(config, links.users.ids, links)


@pytest.mark.parametrize("symmetrize", [True, False])
def test_each_kind_of_tally_gives_what_its_noise_predicts(symmetrize):
    one_way = frames(1000)[1].query("user < friend")
    ask, calibration = results(one_way, symmetrize=symmetrize).values()
    assert ask["accuracy"] == pytest.approx(math.e / (1 + math.e), abs=0.015)
    assert ask["detection_rate"] == pytest.approx(0.01 * math.e, rel=0.1)
    assert calibration["accuracy"] == pytest.approx(1 / (1 + math.exp(-0.5)), abs=0.015)
    moved = 1 if symmetrize else 0.5  # a one-way link is in one calibration tally alone
    assert calibration["detection_rate"] == pytest.approx(0.01 * math.exp(moved), rel=0.15)
    spread = math.sqrt(ask["accuracy"] * (1 - ask["accuracy"]) / (2 * ask["links_tested"]))
    assert ask["accuracy_error"] == pytest.approx(2 * spread, rel=0.2)
    assert 0.75 < ask["epsilon_at_least"] < 1 and calibration["epsilon_at_least"] < 1


def test_halved_noise_is_caught(seeded_noise):
    seeded_noise[0] = 0.5
    assert all(test["epsilon_at_least"] > 1.4 for test in results().values())


def test_a_link_that_counts_twice_is_caught(monkeypatch):
    counted = rule.counted_friends
    monkeypatch.setattr(rule, "counted_friends", lambda *given: 2 * counted(*given))
    assert all(test["epsilon_at_least"] > 1.1 for test in results().values())


def test_a_graph_of_one_link_is_tested_a_bounded_number_of_times(monkeypatch):
    monkeypatch.setattr(link_test, "MOST_SERIES", 5)
    assert results(frames()[1].iloc[:1])["ask"]["links_tested"] == 5


def test_the_bounds_of_epsilon():
    assert link_test.bounds(math.log(3)) == pytest.approx(
        {"accuracy_bound": 0.75, "detection_rate_bound": 0.03}
    )
    assert link_test.bounds(1e4) == {"accuracy_bound": 1, "detection_rate_bound": 1}
