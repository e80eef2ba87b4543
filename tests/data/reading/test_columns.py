import pytest

from sparsefed.errors import DataError
from tests.support.tables import BODY, RATINGS, links_in, ratings_in, sample, saved_otherwise

REVERSED = "".join(",".join(line.split(",")[::-1]) + "\n" for line in BODY.splitlines())
FIVE = "1,10,3,5,2\n2,10,3,4,1\n2,11,7,1,1\n"
NUMERIC = "".join(f"{n},{n + 1}\n" for n in range(3, 9))
NUMERIC_LINKS = {(str(n), str(n + 1), 1.0) for n in range(3, 9)}


@pytest.mark.parametrize(
    "header",
    [
        "rating,item,user",
        "Rating ,Item ID,USER_ID",
        "overall,asin,reviewerID",
        "stars (1-5),movieId,customer",
        "rating:float,item_id:token,user_id:token",
        "# rating,item,user",
        "#rating,item,user",
        "Score,Ids,Ids\nrating,item,user",
        "user item ratings\nrating,item,user",
    ],
)
def test_columns_are_found_by_their_usual_names(tmp_path, header, caplog):
    assert ratings_in(tmp_path, f"{header}\n{REVERSED}") == RATINGS
    assert not caplog.text


def test_extra_columns_and_an_index_are_ignored(tmp_path):
    text = ",score,rating,title,movieId,userId\n0,9,4,Up,7,1\n1,8,3,It,8,1\n"
    assert ratings_in(tmp_path, text) == {("1", "7", 4.0), ("1", "8", 3.0)}


def test_unknown_names_are_taken_in_order_and_it_is_said(tmp_path, caplog):
    assert ratings_in(tmp_path, "Kunde,Artikel,Note\n" + BODY) == RATINGS
    assert "column 2 ('Note') as the rating" in caplog.text
    assert links_in(tmp_path, "von,nach\n" + NUMERIC) == NUMERIC_LINKS


def test_a_fourth_column_of_times_is_ignored_and_it_is_said(tmp_path, caplog):
    assert ratings_in(tmp_path, BODY.replace("\n", ",964982703\n")) == RATINGS
    assert "ignoring any other" in caplog.text


def test_five_unnamed_numeric_columns_are_refused_with_the_first_rows(tmp_path):
    with pytest.raises(DataError, match=r"(?s)ambiguous.*data\.columns.*1 \| 10 \| 3 \| 5 \| 2"):
        ratings_in(tmp_path, FIVE)
    with pytest.raises(DataError, match=r"ambiguous.*data\.link_columns"):
        links_in(tmp_path, FIVE)


@pytest.mark.parametrize(
    "text",
    [
        "1,10,3,5\n2,10,3,4\n",
        REVERSED,
        "4.5,10,7\n3,11,8\n",
        "4,10,7001\n3,11,8001\n",
        "1,10,1600000000\n2,10,1600000001\n",
        "user,item,date\n1,10,2020\n",
        "user,item\n1,10\n",
        "user,item,stars,score\n1,10,3,4\n",
        "user,item,rating,Rating\n1,10,3,4\n",
        "item,rating\n10,3\n",
        "Note,item,user\n3,10,1\n",
    ],
)
def test_other_doubtful_layouts_name_the_key(tmp_path, text):
    with pytest.raises(DataError, match=r"data\.columns"):
        ratings_in(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", {"user": 0, "item": 1, "rating": 3}),
        ("", {"rating": 3}),
        ("a,b,c,d,e\n", {"user": 0, "item": 1, "rating": 3}),
        ("a,b,c,d,e\n", {"user": "a", "item": "B", "rating": "d"}),
        ("user,item,rating,mine,e\n", {"rating": "mine"}),
    ],
)
def test_data_columns_settles_it(tmp_path, header, columns):
    expected = {("1", "10", 5.0), ("2", "10", 4.0), ("2", "11", 1.0)}
    assert ratings_in(tmp_path, header + FIVE, columns=columns) == expected


@pytest.mark.parametrize("columns", [{"rating": 5}, {"rating": "stars"}])
def test_a_given_column_must_exist(tmp_path, columns):
    with pytest.raises(DataError, match="none of its 5 columns is rating"):
        ratings_in(tmp_path, FIVE, columns=columns)


def test_link_columns_can_turn_links_round(tmp_path):
    columns = {"user": 1, "friend": 0, "weight": 4}
    assert ("10", "1", 2.0) in links_in(tmp_path, FIVE, link_columns=columns)


@pytest.mark.parametrize("header", ["target,source", "friendID,userID", "trustee,truster"])
def test_links_have_their_own_names(tmp_path, header):
    assert links_in(tmp_path, f"{header}\nann,bob\n") == {("bob", "ann", 1.0)}


def test_a_snap_edge_list(tmp_path):
    head = "# Directed graph\n# Nodes: 7 Edges: 6\n# FromNodeId\tToNodeId\n"
    assert links_in(tmp_path, head + NUMERIC.replace(",", "\t")) == NUMERIC_LINKS


def test_a_title_with_as_many_words_as_columns(tmp_path, caplog):
    assert links_in(tmp_path, "Trust network\n" + NUMERIC.replace(",", " ")) == NUMERIC_LINKS
    assert "Trust" in caplog.text


def test_ids_that_look_like_a_header_are_data(tmp_path, caplog):
    assert len(links_in(tmp_path, "user1,user2\nuser3,user4\n")) == 2
    assert "was read as data" in caplog.text
    assert links_in(tmp_path, "user1,user2\nann,bob\n") == {("ann", "bob", 1.0)}


def test_an_unknown_numeric_column_of_links_is_not_ignored_silently(tmp_path, caplog):
    assert links_in(tmp_path, "user,friend,closeness\na,b,0.5\n") == {("a", "b", 1.0)}
    assert "'closeness') is ignored" in caplog.text


def test_a_first_row_with_an_empty_id_is_not_a_title(tmp_path, caplog):
    assert links_in(tmp_path, ",4\n" + NUMERIC) == NUMERIC_LINKS
    assert "missing id: 1" in caplog.text


def test_a_user_called_total_is_kept(tmp_path):
    assert ("total", "101", 2.0) in ratings_in(tmp_path, BODY + "total,101,2\n")
    assert ratings_in(tmp_path, BODY + "Total,511,16\n") == RATINGS


@pytest.mark.parametrize("rows", [[("user_1", "user_2")], [("user", "bob"), ("friend", "user")]])
def test_ids_below_a_header_may_look_like_column_names(tmp_path, rows):
    text = "user,friend\n" + "".join(f"{user},{friend}\n" for user, friend in rows)
    assert links_in(tmp_path, text) == {(*row, 1.0) for row in rows}


def test_a_row_of_column_numbers_is_a_header_only_if_it_is_unlike_the_data(tmp_path, caplog):
    assert len(ratings_in(tmp_path, "0,1,2\n" + NUMERIC.replace("\n", ",4\n"))) == 7
    assert "was read as data" in caplog.text
    assert len(ratings_in(tmp_path, "0,1,2\n" + NUMERIC.replace("\n", ",4.0\n"))) == 6
    assert ratings_in(tmp_path, "0,1,2\n" + BODY) == RATINGS
    assert links_in(tmp_path, ",0,1\n0,a,b\n1,b,c\n") == {("a", "b", 1), ("b", "c", 1)}


@pytest.mark.parametrize("name", ["times_played", "playtime_forever", "watch_time", "Quantity"])
def test_a_count_is_no_time_whatever_its_name_holds(tmp_path, name):
    for content in saved_otherwise(
        sample("times-played.csv").replace(b"times_played", name.encode())
    ):
        assert {row[2] for row in ratings_in(tmp_path, content, implicit=True)} == {40, 2, 1, 17}
    ignored = ratings_in(tmp_path, content, implicit=True, columns={"rating": None})
    assert {row[2] for row in ignored} == {1}


@pytest.mark.parametrize(
    ("name", "value", "warned"),
    [
        ("sentiment", 3, True),
        ("lifetime_value", 3, True),
        ("view_time", 1600000000, False),
        ("postdate", 20240131, False),
        ("time", 3, False),
    ],
)
def test_only_a_column_of_times_is_ignored_silently(tmp_path, caplog, name, value, warned):
    assert ratings_in(tmp_path, f"user,item,{name}\na,x,{value}\n", implicit=True) == {
        ("a", "x", 1)
    }
    assert ("is ignored" in caplog.text) == warned


def test_an_id_is_no_time_whatever_its_name_holds(tmp_path):
    assert ratings_in(tmp_path, "candidate,job,rating\n" + BODY) == RATINGS


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("True", "False"), ("yes", "no"), ("1", "-1")])
def test_a_label_of_no_is_no_liking(tmp_path, yes, no):
    text = sample("labels.csv").decode().replace("1", yes).replace("0", no)
    for content in saved_otherwise(text.encode()):
        assert ratings_in(tmp_path, content, implicit=True) == {("a", "x", 1), ("b", "z", 1)}


def test_labels_that_are_not_read(tmp_path, caplog):
    assert ratings_in(tmp_path, "user,item,label\na,x,EMI\n", implicit=True) == {("a", "x", 1)}
    assert not caplog.text
    ratings_in(tmp_path, "user,item,plays,liked\na,x,30,0\n", implicit=True)
    assert "'liked') is ignored" in caplog.text


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two-columns.csv", "model.feedback=implicit"),
        ("one-unknown-name.csv", r"only the item's column is unknown.*placeID.*\{item: NAME\}"),
    ],
)
def test_a_refusal_names_only_what_is_missing(tmp_path, name, cause):
    for content in saved_otherwise(sample(name)):
        with pytest.raises(DataError, match=cause):
            ratings_in(tmp_path, content)


@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2"\n"1",5,6\n"2",6,7\n',
        '"","von","nach"\n"1",5,6\n"2",6,7\n',
        '"from" "to"\n"1" "5" "6"\n"2" "6" "7"\n',
        '"V1" "V2"\n"1" 5 6\n"2" 6 7\n',
        '"V1","V2"\n5,6\n6,7\n',
        "Source,Target,Type,Id,Label,timeset,Weight\n5,6,Directed,0,,,1\n6,7,Directed,1,,,1\n",
    ],
)
def test_links_as_r_and_gephi_write_them(tmp_path, text):
    assert links_in(tmp_path, text) == {("5", "6", 1), ("6", "7", 1)}
