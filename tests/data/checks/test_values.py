import pytest

from tests.support.tables import ratings_in


def read(folder, values, name="rating", **data):
    rows = "".join(f"u{n},x,{value}\n" for n, value in enumerate(values))
    assert len(ratings_in(folder, f"user,item,{name}\n{rows}", **data)) == len(values)


@pytest.mark.parametrize(
    ("values", "code", "rest"),
    [
        ([-1, -1, 8, 10, 7, -1, 9, 6, 8], -1, "6 to 10"),
        ([-1] * 5 + [1, 2, 3, 4, 5], -1, "1 to 5"),
        ([99] * 9 + [-9.5, -0.2, 3, 9], 99, "-9.5 to 9"),
        ([-99] * 9 + [-2, -1, 0, 1, 2], -99, "-2 to 2"),
        ([0] * 200 + [1, 5, 7, 8, 8, 10, 10], 0, "1 to 10"),
    ],
)
def test_a_code_for_no_rating_is_pointed_out_even_if_common(tmp_path, caplog, values, code, rest):
    read(tmp_path, values)
    assert f"such as {code}, lie apart from the rest ({rest})" in caplog.text
    assert "data.scale" in caplog.text


@pytest.mark.parametrize("values", [[-1, 1], [-1, 0, 1, 2], [0, 1, 2, 3, 4, 5], [1, 4, 4.5, 5]])
def test_an_ordinary_scale_gets_no_warning(tmp_path, caplog, values):
    read(tmp_path, values * 3)
    assert not caplog.text


def test_equal_ratings_suggest_implicit_feedback(tmp_path, caplog):
    read(tmp_path, [1] * 4, implicit=True)
    assert not caplog.text
    read(tmp_path, [1] * 4)
    assert "every rating is the same" in caplog.text and "model.feedback=implicit" in caplog.text


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("rating", [1, 1, 5], True),
        ("Note", [1, 4, 4, 5], True),
        ("Anzahl", [1, 1, 1, 2, 5], False),
        ("plays", [1, 4, 4, 5], False),
        ("rating", [1, 40, 40, 900], False),
    ],
)
def test_stars_read_as_touches_get_a_warning_and_counts_none(tmp_path, caplog, name, values, warns):
    read(tmp_path, values, name, implicit=True, columns={"rating": 2})
    assert ("data.min_rating" in caplog.text) == warns
