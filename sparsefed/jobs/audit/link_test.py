"""The strongest test of one link: the rating party knows all others, and chooses the ballots."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.links import Links
from sparsefed.data.user_ids import IdRule
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.members import Members
from sparsefed.party.series import rule
from sparsefed.party.series.request import ASK, FIRST_VOTE, NO_GROUP, Request

# The role of a tested link's first user. The second always votes for the first time.
KINDS = {"ask": ASK, "calibration": FIRST_VOTE}
TRIALS = 10_000  # an accuracy is then known to about ±0.7 points
MOST_SERIES = 100  # on a graph with few links, fewer trials keep the audit short
FALSE_ALARM_RATE = 0.01
RESAMPLES = 200  # for the bootstrap, which gives each rate two standard errors
DOUBT = 1e-4  # the chance that a sound release seems to exceed its epsilon, for each kind


def link_tests(config: Config, ids: Sequence[str], links: Links) -> dict[str, dict[str, float]]:
    """For each kind of tally, how well real links are told from their absence, and the bounds."""
    epsilon = config.privacy.epsilon
    assert epsilon is not None
    pairs = np.array(ids, object)[_disjoint_links(links.among(ids), config.seed)]
    worlds = links, _without(links, pairs)
    series = min(math.ceil(TRIALS / len(pairs)), MOST_SERIES)
    tests = {}
    for kind, role in KINDS.items():
        roles = np.tile([role, FIRST_VOTE], len(pairs))
        votes = np.where(roles == ASK, NO_GROUP, np.tile([0, 1], len(pairs)))
        request = Request(pairs.ravel().tolist(), roles, votes)
        tests[kind] = {
            "epsilon": epsilon,
            **_score(*_evidence(config, request, epsilon, worlds, series)),
        }
        tests[kind] |= bounds(epsilon)
    return tests


def bounds(epsilon: float) -> dict[str, float]:
    """What no test of one link can pass under epsilon-differential privacy."""
    shrink = math.exp(-epsilon)
    by_alarms = FALSE_ALARM_RATE / max(shrink, FALSE_ALARM_RATE)
    by_misses = 1 - shrink * (1 - FALSE_ALARM_RATE)
    return {"accuracy_bound": 1 / (1 + shrink), "detection_rate_bound": min(by_alarms, by_misses)}


def _disjoint_links(matrix: sparse.csr_matrix, seed: int) -> np.ndarray:
    """Links that share no user, so that one request tests them all and no tally holds two."""
    every = np.column_stack(matrix.nonzero())
    taken: set[int] = set()
    pairs: list[list[int]] = []
    for pair in (
        np.random.default_rng([seed, *b"links"]).permutation(every)[: 100 * TRIALS].tolist()
    ):
        if len(pairs) < TRIALS and taken.isdisjoint(pair):
            taken.update(pair)
            pairs.append(pair)
    return np.array(pairs)


def _without(links: Links, pairs: np.ndarray) -> Links:
    """The graph with these friendships taken out, in both directions."""
    ends = tuple(links.users.rows(side.tolist()) for side in pairs.T)
    gone = sparse.csr_matrix((np.ones(len(pairs)), ends), links.matrix.shape)
    return replace(links, matrix=links.matrix - links.matrix.multiply(gone + gone.T))


def _evidence(
    config: Config, request: Request, epsilon: float, worlds: tuple[Links, Links], series: int
) -> list[np.ndarray]:
    """The log-likelihood ratio for each link, from fresh series on the graph with and without."""
    members, symmetrize = worlds[0].users.rows(request.ids), config.model.symmetrize
    ballots = np.zeros((len(worlds[0].users), 2), np.int64)
    voting = request.roles != ASK
    ballots[members[voting], request.votes[voting]] = 1
    present, absent = (
        rule.counted_friends(Members(world, IdRule()).friends(symmetrize), members, request.roles)
        @ ballots
        for world in worlds
    )
    scales = rule.noise_scales(request.roles, epsilon)

    def ratios(world: Links) -> np.ndarray:
        counts = ClearTallies(config, world).tally(request, epsilon, 2)
        by_user = (np.abs(counts - absent) - np.abs(counts - present)).sum(axis=1) / scales
        return by_user.reshape(-1, 2).sum(axis=1)

    return [np.concatenate([ratios(world) for _ in range(series)]) for world in worlds]


def _score(present: np.ndarray, absent: np.ndarray) -> dict[str, float]:
    from scipy.special import betaincinv

    trials = len(present)
    hits, alarms = np.count_nonzero(present > 0), np.count_nonzero(absent > 0)
    accuracy, detection_rate = _rates(present, absent)
    random = np.random.default_rng(0)
    again = [
        _rates(random.choice(present, trials), random.choice(absent, trials))
        for _ in range(RESAMPLES)
    ]
    errors = 2 * np.std(again, axis=0)
    # Clopper and Pearson's limits: the fewest hits and the most alarms that the counts allow.
    fewest = betaincinv(hits, trials - hits + 1, DOUBT / 2) if hits else 0.0
    most = betaincinv(alarms + 1, trials - alarms, 1 - DOUBT / 2) if alarms < trials else 1.0
    return {
        "links_tested": trials,
        "accuracy": accuracy,
        "accuracy_error": float(errors[0]),
        "detection_rate": detection_rate,
        "detection_rate_error": float(errors[1]),
        "false_alarm_rate": FALSE_ALARM_RATE,
        "epsilon_at_least": math.log(max(fewest / most, 1)),
    }


def _rates(present: np.ndarray, absent: np.ndarray) -> tuple[float, float]:
    """The share of answers that are right, and of links detected at FALSE_ALARM_RATE."""
    # Tallies are integers, so the ratio takes few values. Between two, the test tosses a coin.
    levels = [np.inf, *np.unique([present, absent])[::-1]]
    detected, alarmed = ([np.mean(side >= level) for level in levels] for side in (present, absent))
    accuracy = (np.mean(present > 0) + np.mean(absent <= 0)) / 2
    return float(accuracy), float(np.interp(FALSE_ALARM_RATE, alarmed, detected))
