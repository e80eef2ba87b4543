from pathlib import Path

import numpy as np
import pytest

from sparsefed.jobs.compare.report import Comparison, ModelResults, search_notes
from sparsefed.model.metrics import UserScores


def comparison(users, noise, factors):
    """Each model's errors are shared ones times its factor, with a little noise of its own."""
    random = np.random.default_rng(0)
    shared = random.normal(size=users)
    rows = [
        ModelResults("social model", True),
        ModelResults("shuffled graph", True),
        ModelResults("plain MF"),
        ModelResults("biased MF"),
    ]
    for row, factor in zip(rows, factors, strict=True):
        own = factor * shared + random.normal(0, noise, users)
        for _ in range(3):  # seeds that agree exactly, as under one split and one release
            row.add_scores({"rmse": UserScores(np.arange(users), own**2, squared=True)})
    return Comparison(Path(), rows, [], ["test_rmse"], "test_rmse", "prepared", False, [])


@pytest.mark.parametrize(
    "users, noise, errors, start",
    [
        (200, 0.1, [0.9, 1, 1, 1], "The graph helped"),
        (200, 0.1, [0.9, 1, 1, 0.8], "The graph carries a signal, but"),
        (200, 0.1, [0.9, 1, 0.9, 1], "The graph did not"),  # the shuffle only did harm
        (200, 0.1, [0.9, 0.9, 1, 1], "The graph did not"),
        (40, 1, [0.9, 1, 1, 1], "The graph did not"),
        (200, 0, [0.9999, 1, 1, 1], "The graph's gain is too small"),
        (5, 0, [0.5, 1, 1, 1], "Too few users"),
    ],
)
def test_the_verdict_claims_no_more_than_the_users_scores_show(users, noise, errors, start):
    found = comparison(users, noise, errors)
    assert found.verdict.startswith(start)
    gain = found.as_dict()["gain"]
    social, *controls = (row.mean("test_rmse") for row in found.rows)
    assert gain["value"] == pytest.approx(1 - social / min(controls))
    interval = f"{gain['low']:+.2%} to {gain['high']:+.2%}, {users} users)."
    assert found.verdict.endswith(interval if users >= 20 else f"20 scored users, not {users}.")


def test_no_gain_is_printed_for_a_group_in_which_the_controls_score_nothing():
    rows = [
        ModelResults(name, name != "plain MF")
        for name in ("social model", "shuffled graph", "plain MF")
    ]
    for row, new in zip(rows, (0.1, 0, 0), strict=True):
        scores = {"ndcg_at_10": 0.5, "history_ndcg_at_10": 0.5, "new_ndcg_at_10": new}
        row.add_scores(
            {name: UserScores(np.arange(30), np.full(30, x)) for name, x in scores.items()}
        )
    columns = list(rows[0].metrics[0])
    table = Comparison(Path(), rows, [], columns, columns[0], "prepared", False, []).table()
    assert "Gain in NDCG@10 with a history" in table and "Gain in new-user" not in table


def test_edges_and_unfinished_trainings_are_named_with_the_key_to_raise():
    sound = ModelResults("social model", edges=[{}, {}], improving=[False, False])
    assert search_notes([sound], "seed", "compare.epochs") == []
    weak = ModelResults("plain MF", edges=[{"model.beta": "lowest"}] * 2, improving=[True, False])
    advice, edges, epochs = search_notes([sound, weak], "seed", "compare.epochs")
    assert "compare.trials" in advice
    assert edges == "  plain MF: lowest model.beta (2)"
    assert epochs.endswith(": plain MF (1). Raise compare.epochs.")
