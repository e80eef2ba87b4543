import gzip

import pytest

from sparsefed.data.lists import read_pairs, read_users
from sparsefed.errors import DataError
from tests.support.tables import sample, saved_otherwise, write

USERS = ["Ann Lee", "007", "NA", "zoë"]
LINES = "\n".join(USERS) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        "User ID\n" + LINES + "007\n",
        "New sign-ups this week\n\n" + LINES,
        "Sign-ups\n\nuser\n" + LINES,
        "# new users\n\n" + LINES,
        LINES.replace("\n", ",\r\n").encode("utf-16"),
        "".join(f'"{user}"\n' for user in USERS),
        "joined;user\n" + "".join(f"2020;{user}\n" for user in USERS),
        gzip.compress(LINES.encode()),
    ],
    ids=range(9),
)
def test_a_user_list_in_any_form(tmp_path, content):
    assert read_users(write(tmp_path / "users", content)) == USERS


@pytest.mark.parametrize("users", [["ann", "member", "bob"], ["Lee, Ann", "bob"], ["a|1", "a|2"]])
def test_no_user_is_lost_to_a_guess(tmp_path, users):
    assert read_users(write(tmp_path / "users", "\n".join(users))) == users


def test_a_list_with_unnamed_columns_is_refused(tmp_path):
    with pytest.raises(DataError, match="header line that names the columns user"):
        read_users(write(tmp_path / "users", "1,2\n3,4\n"))


@pytest.mark.parametrize(
    "text",
    [
        "b,007\na,7\nb,007\n",
        "item user\n007 b\n7 a\n007 b\n",
        "b,007,4\na,7,\nb,007,1\n",
        "user,item,rating\nb,007,x\n\na,7\nb,007,1\n",
    ],
)
def test_pairs_keep_their_order_and_repeats(tmp_path, text):
    assert read_pairs(write(tmp_path / "pairs", text)) == (["b", "a", "b"], ["007", "7", "007"])


def test_pairs_take_the_columns_of_the_ratings(tmp_path):
    path = write(tmp_path / "pairs", "x,a\n")
    assert read_pairs(path, {"user": 1, "item": 0, "rating": 4}) == (["a"], ["x"])


def test_a_pair_without_an_id_is_refused_since_no_row_may_go_missing(tmp_path):
    with pytest.raises(DataError, match="line 3: the item is empty"):
        read_pairs(write(tmp_path / "pairs", "user,item\na,1\nb,\n"))


def test_a_header_alone_is_no_pairs(tmp_path):
    assert read_pairs(write(tmp_path / "pairs", "user,item\n")) == ([], [])


def test_a_list_with_more_columns_under_any_separator(tmp_path):
    for content in saved_otherwise(sample("users-with-ages.txt")):
        assert read_users(write(tmp_path / "users", content)) == ["1", "2", "3"]
    for content in saved_otherwise(b"1 30\n2 41\n") + saved_otherwise(b"ann 30\nbob 41\n"):
        with pytest.raises(DataError, match="header line"):
            read_users(write(tmp_path / "users", content))
    with pytest.raises(DataError, match="ids that hold spaces, or several columns"):
        read_users(write(tmp_path / "users", "user city\nann Paris\nbob Rome\n"))


@pytest.mark.parametrize("header", ["", "User ID\n", "Customer list\n\n"])
@pytest.mark.parametrize(
    "users", [["Ann Lee", "Bo Ray"], ["guest 1", "guest 2"], ["+44 20 7946 0958", "+1 555 0101"]]
)
def test_an_id_may_hold_spaces(tmp_path, header, users):
    assert read_users(write(tmp_path / "users", header + "\n".join(users))) == users


@pytest.mark.parametrize("header", [b"item", b"Product Name", b"user"])
def test_one_column_is_no_pairs(tmp_path, header):
    with pytest.raises(DataError, match="has only the column"):
        read_pairs(write(tmp_path / "pairs", sample("items-only.csv").replace(b"item", header)))


def test_an_apostrophe_stays_where_it_is_part_of_a_known_id(tmp_path):
    path = write(tmp_path / "users", "user\n'+1\n'+2\n'tis\n")
    assert read_users(path, known={"'+2"}) == ["+1", "'+2", "'tis"]
