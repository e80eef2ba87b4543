import pandas as pd
import pytest

from sparsefed.data.links import load_links
from tests.support.tables import data_config, link_set, links_in

LINKS = {("a", "b", 1), ("a", "c", 1), ("b", "a", 1)}
FRAME = pd.DataFrame({"user": ["a", "b", "c"], "friends": [["b", "c"], ["a"], []]})


@pytest.mark.parametrize(
    "content",
    [
        'user,friends\na,"b, c"\nb,a\nc,None\n',
        "user,friends\na,b c\nb,a\nc,\n",
        "user,friend\na,b;c\nb,a\nc,\n",
        "user\tfriend_ids\na\tb|c\nb\ta\n",
        FRAME.to_csv(index=False),
        FRAME.to_json(orient="records", lines=True),
        FRAME.to_parquet(),
    ],
    ids=range(7),
)
def test_a_cell_may_hold_all_of_a_users_friends(tmp_path, content):
    assert links_in(tmp_path, content) == LINKS


def test_lists_in_a_dataframe_share_their_rows_weight():
    frame = pd.DataFrame({"user": [1, 2, 3], "friends": [[2, 3], None, [1]], "weight": [2, 9, 4]})
    read = link_set(load_links(data_config("absent"), frame))
    assert read == {("1", "2", 2), ("1", "3", 2), ("3", "1", 4)}


def test_users_without_friends_make_an_empty_graph(tmp_path):
    assert links_in(tmp_path, "user,friends\na,None\nb,\n") == set()


def test_a_long_list_is_not_one_long_id(tmp_path):
    assert len(links_in(tmp_path, f"user,friends\n0,{' '.join(map(str, range(900)))}\n")) == 900


@pytest.mark.parametrize("header", ["user\tfriend", "user\tfriends"])
@pytest.mark.parametrize("names", [("Ann Lee", "Bo Ray"), ("Lee, Ann", "Ray, Bo")])
def test_a_name_is_not_a_list(tmp_path, header, names):
    one, other = names
    content = f"{header}\n{one}\t{other}\n{other}\t{one}\n"
    assert links_in(tmp_path, content) == {(one, other, 1), (other, one, 1)}
