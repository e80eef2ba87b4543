import numpy as np
import pytest

from sparsefed.jobs.audit.tally_recovery import recover_from_tallies
from sparsefed.party.series.request import ASK, FIRST_VOTE, NO_GROUP, NOISE, Request

USERS, ASKERS = 200, 40


def share_recovered(groups, epsilon, role):
    random = np.random.default_rng(0)
    roles = np.where(np.arange(USERS) < ASKERS, ASK, FIRST_VOTE)
    votes = np.where(roles == ASK, NO_GROUP, np.arange(USERS) % groups)
    friends = np.triu(random.random((USERS, USERS)) < 0.015, 1)
    friends = (friends | friends.T) & (roles != ASK)
    scales = np.where(roles == ASK, NOISE[ASK], NOISE[FIRST_VOTE])[:, None] / epsilon
    noise = np.subtract(*random.geometric(1 - np.exp(-1 / scales), (2, USERS, groups)))
    counts = friends @ (votes[:, None] == np.arange(groups)).astype(int) + noise
    request = Request(list(map(str, range(USERS))), roles, votes)
    rows = np.flatnonzero(friends.any(axis=1) & (roles == role))
    named = recover_from_tallies(request, counts, epsilon, rows, True)
    truth = [set(np.flatnonzero(friends[row])) for row in rows]
    return np.mean([guess == real for guess, real in zip(named, truth, strict=True)])


@pytest.mark.parametrize("role", [ASK, FIRST_VOTE])
def test_groups_of_one_give_the_lists_away_until_the_noise_stops_it(role):
    assert share_recovered(USERS - ASKERS, 40, role) == 1
    assert share_recovered(USERS - ASKERS, 1, role) < 0.05


def test_a_voters_friends_are_singled_out_by_their_own_tallies():
    assert share_recovered(40, 40, FIRST_VOTE) > 0.5 > share_recovered(40, 40, ASK)
