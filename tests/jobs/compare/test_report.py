from pathlib import Path

import pytest

from sparsefed.jobs.compare.report import Comparison, Row, doubts


@pytest.mark.parametrize(
    "social, shuffled, biased, start",
    [
        ([0.8, 0.9, 1.0], [0.9, 1.0, 1.1], [0.85, 0.95, 1.04], "The graph helped"),
        ([0.8, 0.9, 1.0], [0.9, 1.0, 1.1], [0.7, 0.8, 0.9], "The graph carries a signal, but"),
        ([0.8, 0.9, 1.0], [0.8, 0.9, 1.0], [0.9, 1.0, 1.1], "The graph did not"),
        ([0.8, 0.9, 1.0], [1.0, 0.8, 1.1], [0.9, 1.0, 1.1], "The graph may have"),
        ([1.0, 1.0, 1.0], [1.0001] * 3, [1.1] * 3, "The graph did not"),  # sure, but tiny
        ([0.5], [1.0], [1.0], "One seed cannot tell"),
    ],
)
def test_the_verdict_claims_no_more_than_the_figures_show(social, shuffled, biased, start):
    rows = [
        Row(name, name != "biased MF", metrics=[{"test_rmse": value} for value in values])
        for name, values in {
            "social model": social,
            "shuffled graph": shuffled,
            "biased MF": biased,
        }.items()
    ]
    found = Comparison(Path(), rows, [], ["test_rmse"], "test_rmse", "prepared", False, [])
    assert found.verdict.startswith(start)


def test_edges_and_unfinished_trainings_are_named_with_the_key_to_raise():
    sound = Row("social model", edges=[{}, {}], improving=[False, False])
    assert doubts([sound], "seed", "compare.epochs") == []
    weak = Row("plain MF", edges=[{"model.beta": "lowest"}] * 2, improving=[True, False])
    advice, edges, epochs = doubts([sound, weak], "seed", "compare.epochs")
    assert "compare.trials" in advice
    assert edges == "  plain MF: lowest model.beta (2)"
    assert epochs.endswith(": plain MF (1). Raise compare.epochs.")
