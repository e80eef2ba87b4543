import re

import pytest

from sparsefed.party.id_mismatch import explain, is_tiny, style_of


@pytest.mark.parametrize(
    ("rating", "social", "cause"),
    [
        (["ann", "bob"], ["ANN", "BOB"], "letter case:"),
        (["ann lee", "bo li"], ["annlee", "boli"], "spaces:"),
        (["17", "18"], ["ann@example.com"], "another kind of id:.*whole numbers.*e-mail"),
        (["17", "18"], ["17.0", "18.0"], "decimal point"),
        (["17", "18"], ["017", "018"], "leading zeros"),
        (["17", "18"], ["19", "20"], "neither letter case nor spaces"),
    ],
)
def test_the_likely_cause_is_named_and_no_id_is(rating, social, cause):
    report = explain(0, 2, 2, style_of(rating), style_of(social))
    assert re.search(cause, report) and not any(id_ in report for id_ in rating + social)


def test_tiny_is_judged_against_the_shorter_list():
    assert is_tiny(0, 1, 0) and is_tiny(4, 100, 10**6)
    assert not is_tiny(5, 100, 10**6) and not is_tiny(1, 1, 1)
