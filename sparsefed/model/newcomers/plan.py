"""Who asks and who votes in a training's request, and for which taste group."""

import math
from collections.abc import Mapping

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import DataError
from sparsefed.model.newcomers import groups
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import NO_GROUP

FEW_ITEMS = 3  # a user with no more than this asks, and one with more votes
# Chosen on validation users: each count gets the same noise, so fewer groups suit a small epsilon.
GROUPS_AT_EPSILON_1, FEWEST_GROUPS, MOST_GROUPS = 6, 4, 24
USUAL_VOTERS, VOTERS_PER_GROUP = 1500, 20


def training_plan(
    series: Series,
    config: Config,
    dataset: Dataset,
    term_days: float | None,
    segments: Mapping[str, str] | None = None,
) -> Plan | None:
    """The plan for these users, or None if the term is young and nobody is new.

    ``term_days`` is the current term's age. With ``segments``, just those users vote who have one.
    Users whom the social party did not know are tried again once the ratings have changed. A user
    without consent neither votes nor asks, and counts in no decision here.
    """
    ids, held_out = dataset.users.ids, series.held_out.including(dataset, config)
    consents = consent_of(dataset)
    could_vote = voters_of(dataset) if segments is None else [id_ in segments for id_ in ids]
    voters = consents & could_vote
    if not (voters.any() or segments):  # an ask would be spent on no ballots
        return None
    asked, voted = series.of(series.asked, ids), series.of(series.voted, ids)
    earlier = series.of(series.votes, ids, NO_GROUP)
    askers = consents & ~(voters | voted | asked)

    is_new = askers | (voters & ~voted)
    was_tried = series.of(~(series.asked | series.voted), ids) & held_out.equals(series.held_out)
    is_back = voters & voted & (earlier == NO_GROUP)  # as after a withdrawal
    is_old = term_days is not None and term_days >= config.privacy.term_days
    if series.requests and not (is_old or (is_new & ~was_tried).any() or is_back.any()):
        return None
    # Groups that were formed without most of today's voters would suit few of them.
    have_groups = voters & (earlier != NO_GROUP)
    new_term = bool(is_old or term_days is None or 2 * have_groups.sum() < voters.sum())
    if segments is None:
        codes = groups.codes_of(groups.likings(dataset, config.model.feedback)[voters])
        assign = groups.cluster if new_term else groups.extended
        found = assign(codes, series.groups, earlier[voters])
        votes = dict(zip(_chosen(ids, voters), found.tolist(), strict=True))
    else:
        votes = _segment_votes(series, segments)
    return Plan(_chosen(ids, askers), votes, new_term, held_out)


def consent_of(dataset: Dataset) -> np.ndarray:
    """Whether each user may be matched at all."""
    return np.ones(len(dataset.users), bool) if dataset.consent is None else dataset.consent


def history_of(dataset: Dataset) -> np.ndarray:
    """How many items each user has in the training part."""
    return np.bincount(dataset.train.user, minlength=len(dataset.users))


def voters_of(dataset: Dataset) -> np.ndarray:
    """Users with more than a few items. Where most who consent have only a few, all with any."""
    history, consents = history_of(dataset), consent_of(dataset)
    many, some = history > FEW_ITEMS, history > 0
    return many if 2 * many[consents].sum() >= some[consents].sum() else some


def groups_for(epsilon: float, voters: int) -> int:
    wanted = GROUPS_AT_EPSILON_1 * epsilon**0.8 * (voters / USUAL_VOTERS) ** 0.25
    most = min(MOST_GROUPS, math.ceil(voters / VOTERS_PER_GROUP))
    return max(min(max(round(wanted), FEWEST_GROUPS), most), 2)


def _chosen(ids: list[str], which: np.ndarray) -> list[str]:
    return [ids[row] for row in np.flatnonzero(which).tolist()]


def _segment_votes(series: Series, segments: Mapping[str, str]) -> dict[str, int]:
    place = {name: at for at, name in enumerate(series.segments or ())}
    if unknown := sorted(set(segments.values()) - place.keys()):
        raise DataError(
            f"data.segments names {unknown[0]!r}, which this series does not have. A series keeps "
            "the groups that it was opened with. Use those, or train without privacy.reuse."
        )
    return {user: place[name] for user, name in segments.items()}
