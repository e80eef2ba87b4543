"""The guarantee itself: by enumeration of the rule, and by statistics of the noise."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse, stats

from sparsefed.data.links import Links
from sparsefed.data.user_ids import IdRule
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.members import Members
from sparsefed.party.series import rule
from sparsefed.party.series.request import VOTED, role_bit
from sparsefed.protocols.tally import noise
from tests.support.parties import MEMBERS, config_with, links_of, social_party
from tests.support.series import Shop, ledger_in, request_of

EPSILON = 1.0
FALSE_ALARM = 1e-7


@pytest.mark.parametrize("symmetrize", [True, False])
def test_no_series_of_any_length_loses_more_than_epsilon_on_a_link(symmetrize):
    """The worst case for each request: every ballot that was ever cast still stands."""
    friends = Members(links_of([("i", "f", 7.0), ("f", "i", 0.2)]), IdRule()).friends(symmetrize)
    seen, waiting = set(), [((0, 0), 0.0)]
    while waiting:
        past_roles, loss = waiting.pop()
        for present, labels in itertools.product(
            ([1, 1], [1, 0], [0, 1]), itertools.product(range(3), repeat=2)
        ):
            roles = np.array(labels)
            taken = rule.allowed(roles, np.array(past_roles)) & np.array(present, bool)
            after = past_roles | taken * np.array(list(map(role_bit, roles)))
            counted = rule.counted_friends(friends, np.where(taken, [0, 1], rule.NOBODY), roles)
            moved = counted @ (after & VOTED > 0)
            state = tuple(after), round(loss + sum(moved / rule.noise_scales(roles, EPSILON)), 9)
            assert state[1] <= EPSILON
            if state not in seen:
                seen.add(state)
                waiting.append(state)
    assert {loss for _, loss in seen} == {0, EPSILON}


def graph(ids, users=(), friends=()):
    shape = len(ids), len(ids)
    return Links(
        Vocabulary(ids), sparse.csr_matrix((np.ones(len(users)), (users, friends)), shape), {}, 0
    )


def proven_loss(with_link, without):
    """The epsilon that these outcomes prove, by Clopper and Pearson's bounds."""
    low, high = (
        stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(1 - FALSE_ALARM)
        for hits in (with_link, without)
    )
    return math.log(low.low / high.high)


@pytest.fixture(params=[1, 0.5], ids=["full noise", "halved noise"])
def private_enough(request, monkeypatch):
    scale_of = noise.scale_of
    monkeypatch.setattr(noise, "scale_of", lambda *given: request.param * scale_of(*given))
    return request.param == 1


def test_a_real_ask_tells_two_graphs_apart_no_better_than_epsilon_allows(private_enough, tmp_path):
    """Each asker is a run of its own: it has the link to the one voter, or has no link at all."""
    runs = 1200
    ids = [f"u{number}" for number in range(2 * runs + 1)]
    links = graph(ids, range(1, runs + 1), [0] * runs)
    with social_party(links, MEMBERS, ledger_in(tmp_path)):
        shop = Shop(tmp_path / "run", epsilon=EPSILON, groups=1)
        shop.cheat("r" + "a" * 2 * runs, ids)
    series = shop.series
    guessed = series.counts[np.argsort(series.owners), 0] >= 1  # the askers, in the order of ids
    assert (proven_loss(guessed[:runs], guessed[runs:]) <= EPSILON) == private_enough


def test_two_first_votes_tell_no_more_though_the_link_is_in_both_tallies(private_enough):
    runs = 4000
    ids = [f"u{number}" for number in range(2 * runs)]
    request = request_of("f" * len(ids), ids, groups=1)
    guesses = [
        (ClearTallies(config_with(), links).tally(request, EPSILON, 1).reshape(runs, 2) >= 1).all(
            axis=1
        )
        for links in (graph(ids, range(0, len(ids), 2), range(1, len(ids), 2)), graph(ids))
    ]
    assert (proven_loss(*guesses) <= EPSILON) == private_enough
