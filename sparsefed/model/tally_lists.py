"""Giving a model that was trained alone the lists that a series' tallies allow."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from sparsefed.data.split import Dataset
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.newcomers import groups
from sparsefed.model.newcomers.decoder import Decoder
from sparsefed.model.newcomers.friend_lists import FriendLists
from sparsefed.model.newcomers.plan import FEW_ITEMS, history_of, voters_of
from sparsefed.model.newcomers.reader import TallyReader, usable
from sparsefed.model.saved import Model
from sparsefed.party.rating.series.snapshot import Series
from sparsefed.party.series.request import ASK, FIRST_VOTE, NO_GROUP, NOISE

# These were chosen on the validation users of Last.fm, Epinions and FilmTrust.
MOST_CLASSES, VOTERS_PER_CLASS = 48, 20
PROFILE_POOLING = 2.0  # each class has this many average users besides its own
ITEM_TRUST = 0.5  # the power on the likelihood of a user's own few items
OWN_WEIGHT = 1.5  # of such a user's own implicit scores, beside the classes' profiles


def serve(model: Model, dataset: Dataset, series: Series) -> tuple[Model, TallyReader]:
    """``model`` with lists for its users of little or no history, and for all welcomed ones."""
    liked = groups.likings(dataset, model.feedback)
    decoder, classes = _fit(liked, voters_of(dataset), dataset.users, series)
    count = len(decoder.prior)
    reader = TallyReader(
        decoder, *groups.means(model.users.vectors, model.users.biases, classes, count)
    )
    inside = groups.members(classes, count)
    average = liked.sum(axis=0) / np.count_nonzero(history := history_of(dataset))
    profiles = (inside @ liked).toarray() + np.float32(PROFILE_POOLING) * average
    profiles = (profiles / (inside.sum(axis=1)[:, None] + PROFILE_POOLING)).astype(np.float32)

    ids = dataset.users.ids
    few = np.flatnonzero((history > 0) & (history <= FEW_ITEMS))
    found = reader.newcomers(series, [ids[row] for row in few.tolist()])
    rows = dataset.users.rows(found.ids)
    mix = _with_own_items(found.mix, liked[rows], profiles)
    own = np.full(len(rows), OWN_WEIGHT if model.feedback == "implicit" else 0, np.float32)
    gave_vector = np.zeros(len(rows), bool)
    model = replace(model, friends=FriendLists(rows, own, mix, gave_vector, profiles))

    welcomed = [series.users.ids[row] for row in np.flatnonzero(series.welcomed).tolist()]
    new = [ids[row] for row in np.flatnonzero(history == 0).tolist()]
    new += [id_ for id_, row in zip(welcomed, dataset.users.rows(welcomed), strict=True) if row < 0]
    return model.with_newcomers(reader.newcomers(series, new)), reader


def _fit(
    liked: sparse.csr_array, voters: np.ndarray, users: Vocabulary, series: Series
) -> tuple[Decoder, np.ndarray]:
    """The decoder, and the taste class of each voter."""
    codes = groups.codes_of(liked[voters])
    wanted = min(max(len(codes) // VOTERS_PER_CLASS, series.groups), MOST_CLASSES)
    found, labels = np.unique(groups.cluster(codes, wanted), return_inverse=True)
    votes = series.of(series.votes, users.ids, NO_GROUP)[voters]
    tastes = groups.centres(codes, labels, len(found))
    likeness = tastes @ groups.centres(codes, votes, series.groups).T
    sizes = np.bincount(labels), np.bincount(votes[votes != NO_GROUP], minlength=series.groups)
    classes = np.full(len(users), NO_GROUP)
    classes[voters] = labels
    rows = users.rows(series.users.ids)[series.owners]
    asked = usable(series, rows, ASK)
    voted = usable(series, rows, FIRST_VOTE) & voters[rows]
    decoder = Decoder.fit_and_try(
        likeness,
        sizes,
        (series.counts[asked], NOISE[ASK] / series.epsilon),
        (series.counts[voted], NOISE[FIRST_VOTE] / series.epsilon),
        classes[rows[voted]],
        tastes,
    )
    return decoder, classes


def _with_own_items(mix: np.ndarray, liked: sparse.csr_array, profiles: np.ndarray) -> np.ndarray:
    tiny = np.finfo(np.float32).tiny
    chances = np.log(profiles + tiny) - np.log(profiles.sum(axis=1, keepdims=True) + tiny)
    return special.softmax(np.log(mix + tiny) + ITEM_TRUST * (liked @ chances.T), axis=1)
