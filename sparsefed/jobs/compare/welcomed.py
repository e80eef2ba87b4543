"""Scores the lists that a private run gave its welcomed users against what they liked later.

It needs only the run's model and today's ratings, so the social party is not asked or paid.
"""

from pathlib import Path

import numpy as np
from scipy import sparse

from sparsefed.data.ratings import Ratings, Triples
from sparsefed.errors import DataError
from sparsefed.jobs.compare.report import POPULARITY, SHUFFLED, SOCIAL, Comparison, ModelResults
from sparsefed.model.metrics import UserScores, best_scored, list_quality, most_popular
from sparsefed.model.ranking import touched
from sparsefed.model.saved import Model

SHUFFLES = 20  # the control is their mean, so that no lucky shuffle decides
COLUMNS = ["test_new_ndcg_at_10", "test_new_recall_at_10"]


def compare_welcomed(model: Model, ratings: Ratings, seed: int, folder: Path) -> Comparison:
    """The welcomed users' own lists, beside each other's lists and the popular items."""
    welcomed = _welcomed(model)
    liked, unknown = _later_likings(model, ratings, welcomed)
    users = np.flatnonzero(np.diff(liked.indptr))
    if not len(users):
        raise DataError(
            f"None of the {len(welcomed):,} welcomed users likes one of the run's items in "
            "data.ratings. Give ratings from after they were welcomed, with the run's ids."
        )
    own = best_scored(model.score_rows)(users, model.seen)
    random = np.random.default_rng([seed, *b"shuffle"])
    # These users had seen nothing, so a list rests on its tally alone, and moves with it.
    lists = {
        SOCIAL: [own],
        SHUFFLED: [random.permutation(own) for _ in range(SHUFFLES)],
        POPULARITY: [most_popular(model.popularity)(users, model.seen)],
    }
    rows = [ModelResults(name, uses_links=name != POPULARITY) for name in lists]
    for row in rows:
        found = [list_quality(items, users, liked) for items in lists[row.name]]
        means = {name: np.mean([one[name].values for one in found], axis=0) for name in found[0]}
        row.add_scores({f"new_{name}": UserScores(users, values) for name, values in means.items()})
    notes = [
        f"Of {len(welcomed):,} users who were served from their friends alone, {len(users):,} have "
        "since liked an item that the run knows. No privacy budget was spent.",
        *([f"{unknown:,} likings of items new since the run are left out."] if unknown else []),
        "People take what they are shown. If these lists were shown, the gain includes that.",
    ]
    return Comparison(
        folder, rows, [seed], COLUMNS, COLUMNS[0], "tallies", True, notes, twin=POPULARITY
    )


def _welcomed(model: Model) -> np.ndarray:
    """The rows of the users of whom the model knew nothing but their tallies."""
    if model.friends is not None:
        rows = model.friends.rows[model.friends.own == 0]
        if len(rows := rows[np.diff(model.seen.indptr)[rows] == 0]):
            return rows
    raise DataError(
        "--welcomed: this run serves nobody from their friends' tallies alone. Name a run with "
        "privacy.release=private that welcomed users before it had any of their ratings."
    )


def _later_likings(
    model: Model, ratings: Ratings, welcomed: np.ndarray
) -> tuple[sparse.csr_array, int]:
    """What these users like, in the model's rows and columns, and how many items it lacks."""
    rows, columns = model.users.ids.rows(ratings.users.ids), model.items.ids.rows(ratings.items.ids)
    parts = []
    for part in filter(None, (ratings.triples, ratings.validation, ratings.test)):
        kept = np.isin(rows[part.user], welcomed)
        if model.feedback == "explicit":  # the lower half of the scale is no liking
            kept &= part.value >= np.mean(model.scale)
        parts.append(Triples(rows[part.user], columns[part.item], part.value)[kept])
    known = [part[part.item >= 0] for part in parts]
    return touched(model.seen.shape, *known), sum(map(len, parts)) - sum(map(len, known))
