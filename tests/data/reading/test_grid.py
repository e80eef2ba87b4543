import pandas as pd
import pytest

from sparsefed.data.ratings import load_ratings
from sparsefed.errors import DataError
from tests.support.tables import (
    data_config,
    links_in,
    rating_set,
    ratings_in,
    sample,
    saved_otherwise,
)


def test_a_column_for_each_item(tmp_path, caplog):
    stars = {"ann": (5, 4), "bob": (1, 2), "cy": (3, 3)}
    expected = {
        (u, i, row[at]) for u, row in stars.items() for at, i in enumerate(["Alien", "Heat"])
    }
    for content in saved_otherwise(sample("grid.csv")):
        assert ratings_in(tmp_path, content) == expected
    for more in (("\n", ",\n"), ("\n", ",note\n"), ("3,3\n", "3,3\nTotal,9,99\n")):
        assert ratings_in(tmp_path, sample("grid.csv").decode().replace(*more)) == expected
    assert "read as a grid" in caplog.text
    frame = pd.DataFrame(stars, ["Alien", "Heat"]).T.rename_axis("user").reset_index()
    assert rating_set(load_ratings(data_config(tmp_path), frame)) == expected


@pytest.mark.parametrize("corner", ["user", ""])
def test_an_empty_cell_is_no_rating_and_a_zero_no_liking(tmp_path, corner):
    text = f"{corner},101,102,103\n1,5,,0\n2,,,3\n3,1,2,4\n4,,,\n"
    liked = {("1", "101", 5), ("2", "103", 3), ("3", "101", 1), ("3", "102", 2), ("3", "103", 4)}
    assert ratings_in(tmp_path, text, implicit=True) == liked
    assert ratings_in(tmp_path, text) == liked | {("1", "103", 0)}


def test_the_key_settles_what_may_be_either(tmp_path):
    counts = "user,a,b,c\nann,50,,7\nbob,1,20,3\n"
    with pytest.raises(DataError, match=r"data\.rating_format=grid"):
        ratings_in(tmp_path, counts)
    assert len(ratings_in(tmp_path, counts, rating_format="grid")) == 5
    table = "user,thing,mark\nann,5,4\nbob,1,2\n"
    expected = {("ann", "5", 4), ("bob", "1", 2)}
    assert ratings_in(tmp_path, table, rating_format="table") == expected
    assert ratings_in(tmp_path, table.replace("thing", "thing_id")) == expected


def test_the_header_is_decoded_as_ids_are(tmp_path):
    content = "user,Брат,Сталкер\nann,5,\nbob,,2\n".encode("cp1251")
    with pytest.raises(DataError, match=r"data\.encoding"):
        ratings_in(tmp_path, content)
    assert ("ann", "Брат", 5) in ratings_in(tmp_path, content, encoding="cp1251")


@pytest.mark.parametrize(
    "text",
    [";a;b;c\na;0;2;0\nb;0;0;0\nc;1;0;0\n", '"","a","b","c"\n"a",0,2,0\n"b",0,0,0\n"c",1,0,0\n'],
)
def test_a_matrix_of_links_as_gephi_and_r_write_it(tmp_path, text):
    assert links_in(tmp_path, text) == {("a", "b", 2), ("c", "a", 1)}
