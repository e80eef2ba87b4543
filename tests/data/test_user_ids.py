import hashlib
import json
import shutil

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sparsefed.data.links import load_links
from sparsefed.data.lists import read_segments, read_users
from sparsefed.data.ratings import load_ratings
from sparsefed.data.stats import data_stats
from sparsefed.data.user_ids import IdRule, likely_kind
from sparsefed.errors import ConfigError, DataError
from tests.support.tables import (
    SAMPLES,
    data_config,
    link_set,
    links_in,
    rating_set,
    ratings_in,
    saved_otherwise,
    write,
)

NUMBER = "+442079460958"
RULES = [IdRule(k, r, h) for k, r in (("email", None), ("phone", "GB")) for h in (False, True)]


def sha(text):
    return hashlib.sha256(text.encode()).hexdigest()


def test_a_number_has_one_form_and_other_ids_keep_theirs():
    forms = ["020 7946 0958", "+44 (0)20 7946-0958", "00442079460958", "442079460958", "'" + NUMBER]
    others = ["guest 2079460958", "020 7946 0958 x2", "12", ""]
    assert IdRule("phone", "GB").even(forms + others) == [NUMBER] * 5 + others


@pytest.mark.parametrize(
    ("kind", "typed", "even"),
    [
        ("email", " ZOË@X.example", "zoë@x.example"),
        ("phone", "+44 20 7946 0958", NUMBER),
        ("text", "Ann", "Ann"),
    ],
)
def test_a_party_with_hashes_has_the_digests_of_one_without(kind, typed, even):
    expected = [bytes.fromhex(sha(even))]
    assert IdRule(kind).digests([typed]) == expected
    assert IdRule(kind, hashed=True).digests([sha(even).upper(), typed]) == expected * 2


@pytest.mark.parametrize("rule", RULES)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(id_=st.text("+0247 (İẞa@.\u0307", max_size=16))
@example(id_="+44 00 20 7946 095")
def test_evening_out_twice_changes_nothing_more(rule, id_):
    assert rule.even(rule.even([id_])) == rule.even([id_])
    assert IdRule.from_dict(json.loads(json.dumps(rule.as_dict()))) == rule


def test_addresses_match_in_any_letter_case_and_the_key_is_named(tmp_path, caplog):
    shutil.copytree(SAMPLES / "letter-case", tmp_path, dirs_exist_ok=True)
    assert data_stats(data_config(tmp_path))["common_users"] == 2
    assert "data.user_ids=email" in caplog.text
    caplog.clear()
    assert data_stats(data_config(tmp_path, user_ids="email"))["common_users"] == 4
    assert not caplog.text


def test_ids_that_become_one_are_one_user_in_every_file(tmp_path):
    files = {
        "ratings.csv": "user,item,rating\nA@x,Mug,1\na@x,Mug,5\na@x,mug,2\n",
        "test.csv": "B@x,Mug,3\n",
        "users.csv": "id,email\n1,A@X\n2,C@x\n",
        "links.csv": "A@x,b@x\na@x,B@x\na@X,A@x\n",
        "members.csv": "B@X\nb@x\nA@X\n",
        "segments.csv": "user,segment\nA@x,VIP\nB@x,\n",
    }
    keys = {
        name.removesuffix(".csv"): write(tmp_path / name, text).name for name, text in files.items()
    }
    config = data_config(tmp_path, user_ids="email", **keys)
    ratings, links = load_ratings(config), load_links(config)
    assert ratings.users.ids == ["a@x", "b@x", "c@x"]
    assert rating_set(ratings) == {("a@x", "Mug", 5), ("a@x", "mug", 2)}
    assert (links.users.ids, links.among(["a@x", "b@x"]).sum()) == (["a@x", "b@x"], 1)
    assert read_segments(config) == {"a@x": "VIP"}


def test_phone_numbers_in_a_frame_and_in_a_list(tmp_path):
    config = data_config(tmp_path, user_ids="phone", phone_region="gb")
    frame = pd.DataFrame({"user": [2079460958], "friend": ["+1 (415) 555-0101"]})
    assert link_set(load_links(config, frame)) == {(NUMBER, "+14155550101", 1)}
    typed = ["2079 460958", "7700 900123"]
    path = write(tmp_path / "users", "\n".join(typed))
    assert read_users(path, rule=IdRule.of(config.data)) == typed


@pytest.mark.parametrize("header", ["", "user,friend\n", "own_sha256,other_sha256\n"])
def test_hashes_are_read_in_either_case(tmp_path, header):
    text = f"{header}{sha('a').upper()},{sha('b')}\n"
    assert links_in(tmp_path, text, hashed_ids=True) == {(sha("a"), sha("b"), 1)}


@pytest.mark.parametrize(
    ("keys", "id_", "cause"),
    [
        ({"hashed_ids": True}, "ann@x.example", "not a SHA-256"),
        ({"hashed_ids": True}, sha("a")[:40], "not a SHA-256"),
        ({"user_ids": "phone"}, "020 7946 0958", "data.phone_region"),
    ],
)
def test_ids_that_show_a_wrong_key_are_refused_and_not_shown(tmp_path, keys, id_, cause):
    with pytest.raises(DataError, match=f"line 2: .*{cause}") as refusal:
        ratings_in(tmp_path, f"user,item,rating\n{id_},x,1\n", **keys)
    assert id_ not in str(refusal.value)


def test_an_id_of_another_kind_stays_with_a_warning(tmp_path, caplog):
    read = ratings_in(tmp_path, f"{NUMBER},x,1\nguest,x,2\n", user_ids="phone")
    assert read == {(NUMBER, "x", 1), ("guest", "x", 2)}
    assert "line 2: this user id is no phone number" in caplog.text
    with pytest.raises(ConfigError, match="such as GB"):
        data_config(tmp_path, phone_region="UK")


@pytest.mark.parametrize(
    ("kind", "ids"),
    [
        ("email", ["a@x.example"]),
        ("phone", ["+15550101", "07700 900123", "(415) 555-0101"]),
        ("text", ["4155550101", "0000012345", "@ann", "2024-01-31", "+1", sha("a")]),
    ],
)
def test_what_ids_look_like(kind, ids):
    assert {likely_kind([id_]) for id_ in ids} == {kind}


def test_segments_in_any_form(tmp_path, caplog):
    config = data_config(tmp_path, segments="s")
    for text in (b"ann,2\nbob,new\nann,1\n", b"cluster,age,customer\n1,30,ann\nnew,41,bob\n"):
        for content in saved_otherwise(text):
            write(tmp_path / "s", content)
            assert read_segments(config) == {"ann": "1", "bob": "new"}
    assert "1 users have several segments" in caplog.text
    write(tmp_path / "s", "user,segment\n")
    with pytest.raises(DataError, match="gives no user a segment"):
        read_segments(config)
