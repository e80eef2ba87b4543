import pytest

from sparsefed.data.links import load_links
from sparsefed.errors import DataError
from tests.support.tables import data_config, link_set, write


def load(folder, text, **data):
    write(folder / "links.csv", "user,friend,weight\n" + text)
    return load_links(data_config(folder, **data))


def test_each_oddity_has_its_rule_and_its_count(tmp_path):
    links = load(tmp_path, "a,b,1\na,b,2\na,a,1\nb,c,-1\nb,d,0\nb,e,inf\n,b,1\nb,a,\nc,a\n")
    assert link_set(links) == {("a", "b", 2), ("a", "a", 1), ("b", "a", 1), ("c", "a", 1)}
    assert links.unstated_weights == 2
    assert links.dropped == {
        "links_missing_id": 1,
        "repeated_links": 1,
        "negative_weights": 1,
        "zero_weights": 1,
        "infinite_weights": 1,
        "links_of_non_members": 0,
    }


def test_among_follows_the_order_asked_for(tmp_path):
    links = load(tmp_path, "a,b,2\nb,c,3\na,a,1\nb,a,0.5\n")
    assert links.among(["b", "nobody", "a"]).toarray().tolist() == [[0, 0, 0.5], [0] * 3, [2, 0, 0]]
    assert links.among(["a"], self_links=True).nnz == 1
    assert links.among([]).shape == (0, 0)


def test_members_set_the_users(tmp_path):
    write(tmp_path / "members.txt", "lonely\nb\na\n")
    links = load(tmp_path, "a,b,1\nb,c,1\n", members="members.txt")
    assert links.users.ids == ["a", "b", "lonely"]
    assert (len(links), links.dropped["links_of_non_members"]) == (1, 1)


def test_equal_weights_are_no_weights(tmp_path):
    assert not load(tmp_path, "a,b,2\nb,a,2\n").weighted
    assert load(tmp_path, "a,b,2\nb,a,1\n").weighted


def test_the_order_of_the_rows_has_no_effect(tmp_path):
    for text in ("a,b,1\nb,c,2\n", "b,c,2\na,b,1\n"):
        links = load(tmp_path, text)
        assert links.users.ids == ["a", "b", "c"]
        assert links.matrix.toarray().tolist() == [[0, 1, 0], [0, 0, 2], [0, 0, 0]]


def test_a_header_alone_is_an_empty_graph_but_dropping_every_row_is_an_error(tmp_path):
    assert load(tmp_path, "").among(["a"]).nnz == 0
    with pytest.raises(DataError, match="negative weights: 1"):
        load(tmp_path, "a,b,-1\n")
