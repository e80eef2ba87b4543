import pytest

from sparsefed.errors import DataError
from tests.support.tables import links_in


def weights(folder, *cells):
    text = "user;friend;weight\n" + "".join(f"a;{n};{cell}\n" for n, cell in enumerate(cells))
    return [weight for _, _, weight in sorted(links_in(folder, text))]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["4,5", "1,250"], [4.5, 1.25]),
        (["0,125", " 2 "], [0.125, 2]),
        (["1.250", "n/a"], [1.25, 1]),
        (["1,234,567", "1,250"], [1234567, 1250]),
        (["1.234,5", "1.250"], [1234.5, 1250]),
        (["1\xa0234", "+2e1"], [1234, 20]),
    ],
)
def test_the_column_shows_its_decimal_mark(tmp_path, cells, expected):
    assert weights(tmp_path, *cells) == expected


def test_a_comma_with_two_readings_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"line 3: the weight '1,250' may have a decimal mark or"):
        weights(tmp_path, "3", "1,250")


@pytest.mark.parametrize("cell", ["1_0", "0x10", "4 stars", "4/5", "1.2.3"])
def test_other_text_is_refused(tmp_path, cell):
    with pytest.raises(DataError, match=r"line 3: .* is not a number"):
        weights(tmp_path, "3", cell)
