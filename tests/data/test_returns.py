import pytest

from sparsefed.data.ratings import load_ratings
from tests.support.tables import ORDERS, data_config, rating_set, write


@pytest.mark.parametrize("repeats", ["last", "sum"])
def test_a_returned_item_is_seen_and_not_liked(repeats):
    ratings = load_ratings(data_config(ORDERS, True, ratings="returns.csv", repeats=repeats))
    assert len(ratings.triples) == 5 and ratings.dropped["returned"] == 1
    assert [row[:2] for row in rating_set(ratings, ratings.disliked)] == [("ann", "mug")]


@pytest.mark.parametrize("repeats", ["last", "sum"])
@pytest.mark.parametrize(
    ("quantities", "is_liked"),
    [
        ([-1, 1], False),
        ([-2], False),
        ([0.1, 0.2, -0.3], False),
        ([3, -1], True),
        ([1, -1, 1], True),
    ],
)
def test_what_was_kept_decides(tmp_path, repeats, quantities, is_liked):
    rows = "".join(f"ann,mug,{quantity}\n" for quantity in quantities)
    write(tmp_path / "ratings.csv", f"user,item,quantity\nbob,tea,1\n{rows}")
    ratings = load_ratings(data_config(tmp_path, True, repeats=repeats))
    assert (len(ratings.triples), len(ratings.disliked)) == (1 + is_liked, 1 - is_liked)


def test_a_label_is_no_return(tmp_path):
    write(tmp_path / "ratings.csv", "user,item,label\nann,mug,-1\nann,mug,1\n")
    assert rating_set(load_ratings(data_config(tmp_path, True))) == {("ann", "mug", 1)}
