import pytest

from sparsefed.jobs.forget.outcome import similar_ids, spellings_that_match

SAME = [
    ("Ann@Example.com", "ann@example.com"),
    ("007", "7"),
    ("1234.0", "1234"),
    ("4915112345678", "+4915112345678"),
    ("Jose\u0301", "Jos\u00e9"),
]


@pytest.mark.parametrize(("given", "stored"), SAME)
def test_another_spelling_is_found_among_ids_and_among_hashes(given, stored):
    assert similar_ids([given], [stored, given, "bob", "70"]) == {given: [stored]}
    found = spellings_that_match([given], lambda tried: [id_ in (stored, given) for id_ in tried])
    assert found == {given: [stored]}


def test_different_ids_are_not_called_similar():
    assert not similar_ids(["u1", "0", "ann@a.com"], ["u10", "u01", "-", "00x", "ann@b.com"])
