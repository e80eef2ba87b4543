import numpy as np
import pandas as pd
import pytest

from sparsefed import load_config
from sparsefed.data.ratings import load_ratings
from sparsefed.errors import ConfigError, DataError
from tests.support.tables import (
    BODY,
    CSV,
    RATINGS,
    data_config,
    links_in,
    rating_set,
    sample,
    saved_otherwise,
    write,
)


def load(folder, text, **data):
    write(folder / "ratings.csv", text)
    return load_ratings(data_config(folder, **data))


def counted(ratings):
    return {why: count for why, count in ratings.dropped.items() if count}


def test_each_oddity_has_its_rule_and_its_count(tmp_path):
    odd = "ann,101,1\nann,101,\ncy,101,#N/A\n,101,3\ncy,,3\ncy,102,99\ncy,103,inf\n"
    ratings = load(tmp_path, CSV + odd, scale=[1, 5])
    assert rating_set(ratings) == RATINGS - {("ann", "101", 4.5)} | {("ann", "101", 1.0)}
    assert ratings.users.ids == ["ann", "bob", "zoë"]
    expected = {"repeated_ratings": 1, "missing_rating": 2, "missing_id": 2, "off_scale": 2}
    assert counted(ratings) == expected


def test_without_a_scale_a_stray_rating_is_kept_and_pointed_out(tmp_path, caplog):
    text = "".join(f"{n},1,{n % 5 + 1}\n" for n in range(3, 43))
    assert load(tmp_path, text).scale == (1, 5)
    assert not caplog.text
    assert load(tmp_path, text + "1,2,99\n").scale == (1, 99)
    assert "data.scale" in caplog.text


def test_neither_order_nor_form_changes_the_arrays(tmp_path):
    one = load(tmp_path, CSV)
    other = load(tmp_path, "\n".join(BODY.splitlines()[::-1]).replace(",", ";"))
    assert one.fingerprint == other.fingerprint
    assert (one.triples.user.dtype, one.triples.value.dtype) == (np.int32, np.float32)
    np.testing.assert_array_equal(one.triples.item, other.triples.item)
    for changed in (CSV.replace("4.5", "4"), CSV.replace("104", "105")):
        assert load(tmp_path, changed).fingerprint != one.fingerprint


def test_the_filter_counts_once_and_keeps_whom_it_empties(tmp_path):
    ratings = load(tmp_path, "a,x,1\na,p,1\nb,x,2\nc,q,3\nc,r,3\n", min_interactions=2)
    assert (ratings.users.ids, ratings.items.ids) == (["a", "c"], ["x"])
    assert rating_set(ratings) == {("a", "x", 1.0)}
    assert counted(ratings) == {"below_min_interactions": 4}
    with pytest.raises(DataError, match="min_interactions=9 leaves none"):
        load(tmp_path, CSV, min_interactions=9)


def test_listed_users_join_without_ratings(tmp_path):
    write(tmp_path / "users.txt", "new\nann\n")
    ratings = load(tmp_path, CSV, users="users.txt")
    assert ratings.users.ids == ["ann", "bob", "new", "zoë"]
    assert rating_set(ratings) == RATINGS


def test_a_ready_made_test_file_may_bring_new_users_and_items(tmp_path, caplog):
    write(tmp_path / "test.csv", "new,999,2\nann,101,3\nann,104,\n")
    ratings = load(tmp_path, CSV, test="test.csv")
    assert rating_set(ratings) == RATINGS
    assert rating_set(ratings, ratings.test) == {("new", "999", 2.0), ("ann", "101", 3.0)}
    assert counted(ratings) == {"test_missing_rating": 1}
    assert "1 of its pairs are also in the ratings" in caplog.text


def test_implicit_feedback_needs_no_rating_and_drops_zero_counts(tmp_path):
    assert rating_set(load(tmp_path, "a,x\nb,y\n", implicit=True)) == {("a", "x", 1), ("b", "y", 1)}
    assert rating_set(load(tmp_path, "a,x,900\nb,y,0\n", implicit=True)) == {("a", "x", 900)}
    assert rating_set(load(tmp_path, "a,x,1600000000\n", implicit=True)) == {("a", "x", 1)}


def test_the_links_file_is_not_opened(tmp_path):
    write(tmp_path / "links.csv", b"\x1f\x8b\x08 damaged")
    assert rating_set(load(tmp_path, CSV)) == RATINGS


def test_an_unset_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"data\.ratings is not set"):
        load(tmp_path, CSV, ratings=None)


def test_of_a_repeated_pair_the_later_time_wins_and_then_the_later_row(tmp_path):
    rows = "a,x,5,9\na,x,1,2\na,x,2,\nb,x,1,7\nb,x,4,7\nb,x,2,6\nc,x,3,1\n"
    ratings = load(tmp_path, "user,item,rating,timestamp\n" + rows)
    assert rating_set(ratings) == {("a", "x", 5), ("b", "x", 4), ("c", "x", 3)}


def test_a_run_that_kept_the_last_row_is_given_the_same_ratings_again(tmp_path):
    latest = load(tmp_path, "user,item,rating,date\na,x,5,2\na,x,1,1\n")
    by_row = load_ratings(data_config(tmp_path, columns={"time": None}))
    assert (rating_set(latest), rating_set(by_row)) == ({("a", "x", 5)}, {("a", "x", 1)})
    for resumed, expected in [(by_row.fingerprint, by_row), ("of other data", latest)]:
        again = load_ratings(data_config(tmp_path), resumed=resumed)
        assert again.fingerprint == expected.fingerprint


def test_ratings_below_min_rating_are_seen_and_not_liked(tmp_path, caplog):
    write(tmp_path / "test.csv", "a,t,5\na,u,1\n")
    text = "a,x,5\na,y,3.7\nb,x,4\nb,x,2\nb,z,0\n"
    ratings = load(tmp_path, text, implicit=True, min_rating=3.7, test="test.csv")
    assert {row[:2] for row in rating_set(ratings)} == {("a", "x"), ("a", "y")}
    assert rating_set(ratings, ratings.test) == {("a", "t", 5)}
    assert rating_set(ratings, ratings.disliked) == {("b", "x", 2), ("b", "z", 0), ("a", "u", 1)}
    assert counted(ratings)["below_min_rating"] == 2 and "stars" not in caplog.text
    with pytest.raises(DataError, match="min_rating=6 leaves none"):
        load(tmp_path, text, implicit=True, min_rating=6)
    with pytest.raises(DataError, match="no rating column"):
        load(tmp_path, "a,x\n", implicit=True, min_rating=1)


def test_min_rating_says_that_it_leaves_explicit_feedback_alone(tmp_path, caplog):
    assert rating_set(load(tmp_path, CSV, min_rating=4)) == RATINGS
    assert "data.min_rating has no effect" in caplog.text


def test_a_log_of_events_adds_up_when_asked(tmp_path, caplog):
    for content in saved_otherwise(sample("event-log.csv")):
        summed = load(tmp_path, content, implicit=True, repeats="sum")
        assert rating_set(summed) == {("a", "x", 5), ("a", "y", 1), ("b", "x", 3)}
    bare = load(tmp_path, "a,x\na,x\nb,x\n", implicit=True, repeats="sum")
    assert (rating_set(bare), caplog.text) == ({("a", "x", 2), ("b", "x", 1)}, "")
    assert ("a", "x", 3) in rating_set(load(tmp_path, sample("event-log.csv"), implicit=True))
    assert "data.repeats=sum" in caplog.text
    assert links_in(tmp_path, "a,b,2\na,b,\n", repeats="sum") == {("a", "b", 3)}


@pytest.mark.parametrize(
    ("name", "users", "as_it_was_read"),
    [
        ("times-played.csv", None, "a,x\na,y\nb,x\nb,z\n"),
        ("labels.csv", None, "a,x\na,y\nb,x\nb,z\n"),
        ("grid.csv", None, "ann,5,4\nbob,1,2\ncy,3,3\n"),
        ("two-columns.csv", "1 30\n2 41\n", "a,x\nb,y\n"),
    ],
)
def test_a_run_that_a_release_began_is_given_what_that_read(tmp_path, name, users, as_it_was_read):
    keys = {"implicit": True, "users": users and "users.txt"}
    write(tmp_path / "users.txt", f"user\n{users}")
    stored = load(tmp_path, as_it_was_read, **keys).fingerprint
    write(tmp_path / "users.txt", str(users))
    write(tmp_path / "ratings.csv", sample(name))
    assert load_ratings(data_config(tmp_path, **keys), resumed=stored).fingerprint == stored


def test_repeats_are_warned_of_until_the_user_says_what_they_mean(caplog):
    frame = pd.DataFrame({"user": ["a", "a", "b"], "item": "x", "rating": [1, 2, 3]})
    load_ratings(load_config({}, ["data.repeats=last"]), frame)
    assert "repeated" not in caplog.text
    load_ratings(load_config({}), frame)
    assert "data.repeats=sum" in caplog.text
