import json

import networkx as nx
import pytest

from sparsefed.errors import DataError
from tests.support.tables import links_in, ratings_in, sample, saved_otherwise

FRIENDS = {"1": ["2", "3", "4"], "2": ["1"], "3": ["4", "2"], "4": []}
NAMES = {"1": "Ann Lee", "2": "Bo", "3": "Cy Ray", "4": "Zoë"}


def lists(after_user, between, name=str):
    rows = (name(user) + after_user + between.join(map(name, ids)) for user, ids in FRIENDS.items())
    links = {(name(user), name(friend), 1) for user, ids in FRIENDS.items() for friend in ids}
    return "\n".join(rows), links


@pytest.mark.parametrize("link_format", ["auto", "adjacency"])
@pytest.mark.parametrize(
    "form",
    [
        (" ", " "),
        (",", ","),
        ("\t", ","),
        (": ", ", "),
        (" ", " ", "u{}".format),
        (" ", " ", "user{}".format),
        (",", ",", NAMES.get),
        ("\t", "\t", NAMES.get),
    ],
    ids=range(8),
)
def test_a_user_and_then_its_friends(tmp_path, form, link_format):
    text, links = lists(*form)
    assert links_in(tmp_path, text, link_format=link_format) == links


def test_as_a_spreadsheet_saves_them(tmp_path):
    text = '"1","2","3","4"\n"2","1",,\n,,,\n"3","4","2",\n,,,\n'
    assert links_in(tmp_path, text) == lists(",", ",")[1]
    with pytest.raises(DataError, match="is empty"):
        links_in(tmp_path, "", link_format="adjacency")


def test_a_header_is_not_a_user(tmp_path):
    text, links = lists(",", ",")
    assert links_in(tmp_path, "user,friends\n" + text, link_format="adjacency") == links


def test_what_networkx_writes_needs_no_key_however_short_its_rows(tmp_path):
    nx.write_adjlist(nx.DiGraph([(1, 2), (1, 3), (3, 1)]), tmp_path / "graph")
    expected = {("1", "2", 1), ("1", "3", 1), ("3", "1", 1)}
    assert links_in(tmp_path, (tmp_path / "graph").read_bytes()) == expected


@pytest.mark.parametrize(
    "text", ["1 2 0.5\n2 3\n", "a b 2\nb c\n", "1 2 1\n2 3\n", "1 2 3\n1 3\n", "1 2 3\n2 3 1\n"]
)
def test_links_with_weights_stay_links(tmp_path, text):
    links = links_in(tmp_path, text + "7 8 1\n")
    assert len(links) == 3 and (*text.split()[:2], float(text.split()[2])) in links


def test_ragged_rows_of_unknown_names_are_refused_with_the_key(tmp_path):
    with pytest.raises(DataError, match=r"data\.link_format=adjacency"):
        links_in(tmp_path, "ann bob\nbob cy di\neve flo\n")


def test_rows_of_exactly_two_friends_get_a_warning(tmp_path, caplog):
    links_in(tmp_path, "".join(f"{n} {n + 1} {n + 2}\n" for n in range(10, 20)))
    assert "data.link_format=adjacency" in caplog.text


@pytest.mark.parametrize("prefix", ["", "i"])
def test_a_user_and_then_its_items(tmp_path, prefix):
    text = sample("items-by-user.txt").decode().replace(" ", " " + prefix)
    rows = [line.split() for line in text.splitlines()]
    expected = {(user, item, 1) for user, *items in rows for item in items}
    assert len(expected) == 14
    in_one_cell = "".join(f"{user},{' '.join(items)}\n" for user, *items in rows)
    records = "".join(json.dumps({"user": u, "items": items}) + "\n" for u, *items in rows)
    for content in [*saved_otherwise(text.encode()), in_one_cell, records]:
        assert ratings_in(tmp_path, content, implicit=True) == expected
    with pytest.raises(DataError, match=r"rating_format=adjacency and model\.feedback=implicit"):
        ratings_in(tmp_path, text)


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_a_title_is_not_a_list_of_items(tmp_path, separator):
    rows = {("ann", "Green Mug", 1), ("bob", "Pen", 1), ("cy", "Big Red Lamp", 1)}
    text = "".join(f"{user}{separator}{item}\n" for user, item, _ in sorted(rows))
    assert ratings_in(tmp_path, text, implicit=True) == rows
