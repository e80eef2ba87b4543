from dataclasses import replace

import numpy as np
import pytest

from sparsefed.model.modes import mode_of
from sparsefed.model.newcomers.plan import voters_of
from sparsefed.model.newcomers.voting_friends import VotingFriends, estimate_voting_friends
from sparsefed.party.series.request import ASK, FIRST_VOTE
from tests.support.communities import IMPLICIT, PRIVATE, frames, world


def true_mean(w):
    links = w.links.among(w.dataset.users.ids)
    matched = w.links.users.rows(w.dataset.users.ids) >= 0
    return ((links + links.T > 0) @ voters_of(w.dataset).astype(int))[matched].mean()


def test_the_estimate_is_the_true_mean_within_its_stated_error():
    w = world(IMPLICIT, PRIVATE, {"privacy.epsilon": 1})
    found = [estimate_voting_friends(w.series()) for _ in range(30)]
    misses = np.array([(mean - true_mean(w)) / error for mean, error in found])
    # Privacy noise takes no seed. These bounds fail by chance less than once in 10,000 runs.
    assert abs(misses.mean()) < 0.85 and 0.45 < misses.std() < 1.6


def test_a_first_voters_tally_stands_for_more_friends_than_it_counts():
    series = replace(
        world(PRIVATE, users=40).series(),
        counts=np.array([[4, 2], [1, 2]]),
        roles=np.array([ASK, FIRST_VOTE]),
        reach=np.array([1, 0.5]),
    )
    assert estimate_voting_friends(series).mean == 6
    assert estimate_voting_friends(replace(series, counts=-series.counts)).mean == 0
    assert estimate_voting_friends(replace(series, reach=np.empty(0))) is None


def test_a_low_figure_that_noise_could_explain_is_not_called_too_low():
    assert VotingFriends(1.0, 0.2).are_too_few(epsilon=1)
    assert not VotingFriends(1.0, 0.8).are_too_few(epsilon=1)
    assert not VotingFriends(1.0, 0.2).are_too_few(epsilon=4)


@pytest.mark.parametrize("friends_are_users", [True, False])
def test_a_run_says_when_its_users_friends_are_strangers(friends_are_users):
    links = frames()[1]
    if not friends_are_users:
        links = links.assign(friend="stranger-" + links.friend)
    w = world(IMPLICIT, PRIVATE, links=links)
    mode = mode_of(w.config)
    report = mode.privacy_report(w.series())
    assert bool(mode.warnings(report)) != friends_are_users
    assert ("too few" in mode.describe_friends(report)) != friends_are_users
