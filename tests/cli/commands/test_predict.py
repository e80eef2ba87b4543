import csv
import hashlib
import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from sparsefed import load_model, train
from tests.support.runs import ITEMS, command, small_config, small_frames

ODD_IDS = {"u0": "007", "u1": "NA", "u2": "=1+1", "u3": 'Zoë, "Z"', "u4": "a;=b", "i0": "@SUM(A1)"}


@pytest.fixture(scope="module")
def ratings():
    return small_frames()[0].replace(ODD_IDS)


@pytest.fixture(scope="module")
def run(tmp_path_factory, ratings):
    folder = tmp_path_factory.mktemp("predict")
    return train(small_config(folder, {"model.kind": "mf"}), folder / "run", ratings=ratings).folder


def rows(ran):
    assert ran.exit_code == 0, ran.stderr
    return list(csv.reader(io.StringIO(ran.stdout)))


def test_predictions_keep_the_order_the_repeats_and_the_ids(run, tmp_path):
    users = ["u9", "007", "NA", 'Zoë, "Z"', "stranger", "u9"]
    items = ["i1", "i2", "i3", "new item", "i1", "i1"]
    pd.DataFrame({"user": users, "item": items}).to_csv(tmp_path / "pairs.csv", index=False)
    ran = command("predict", run, tmp_path / "pairs.csv")
    header, *body = rows(ran)
    assert header == ["user", "item", "prediction"]
    assert [row[:2] for row in body] == [list(pair) for pair in zip(users, items, strict=True)]
    expected = load_model(run).predict(users, items)
    assert [float(row[2]) for row in body] == pytest.approx(expected, abs=1e-6)
    assert "1 of 6 pairs name an unknown user" in ran.stderr
    assert "1 of 6 pairs name an unknown item" in ran.stderr


def test_no_id_becomes_a_formula(run, tmp_path):
    (tmp_path / "pairs.csv").write_text('user,item\n=1+1,@SUM(A1)\n"a;=b",i1\n')
    ran = command("predict", run, tmp_path / "pairs.csv")
    assert rows(ran)[1][:2] == ["'=1+1", "'@SUM(A1)"]
    assert '\n"a;=b",' in ran.stdout
    assert "unknown" not in ran.stderr


def test_columns_can_be_named(run, tmp_path):
    (tmp_path / "pairs.csv").write_text("what,note,who\ni1,x,u9\n")
    ran = command("predict", run, tmp_path / "pairs.csv", "--columns", "{user: who, item: what}")
    assert rows(ran)[1][:2] == ["u9", "i1"]


def test_recommendations_are_ranked_and_unseen(run, ratings):
    header, *body = rows(command("recommend", run, "--user", "007", "-n", ITEMS))
    seen = set(ratings.item[ratings.user == "007"])
    assert header == ["user", "rank", "item", "score"]
    assert [row[:2] for row in body] == [
        ["007", str(rank + 1)] for rank in range(ITEMS - len(seen))
    ]
    assert not seen & {row[2].lstrip("'") for row in body}
    scores = [float(row[3]) for row in body]
    assert scores == sorted(scores, reverse=True)


def test_a_file_of_users_and_the_stated_fallback(run, tmp_path):
    (tmp_path / "users.txt").write_text("u9\nstranger\n")
    ran = command("recommend", run, "--users", tmp_path / "users.txt", "-n", 2)
    assert [row[0] for row in rows(ran)[1:]] == ["u9", "u9", "stranger", "stranger"]
    assert "1 of 2 users" in ran.stderr
    assert "popular" in ran.stderr


def test_a_closed_pipe_is_quiet(run):
    reader, writer = os.pipe()
    os.close(reader)
    ran = subprocess.run(
        [sys.executable, "-m", "sparsefed", "recommend", run, "--user", "u9"],
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")


@pytest.mark.parametrize("header", ["", "item\n", "product_id\n"])
def test_candidates_with_and_without_the_seen_ones(run, ratings, tmp_path, header):
    candidates = {f"i{number}" for number in range(1, 13)}
    (tmp_path / "items.txt").write_text(header + "\n".join(sorted(candidates)))
    asked = ("recommend", run, "--user", "u9", "-n", ITEMS, "--items", tmp_path / "items.txt")
    seen = set(ratings.item[ratings.user == "u9"])
    assert {row[2] for row in rows(command(*asked))[1:]} == candidates - seen != candidates
    ran = command(*asked, "--keep-seen")
    assert ({row[2] for row in rows(ran)[1:]}, ran.stderr) == (candidates, "")


def test_lists_for_the_users_of_a_history(run, tmp_path):
    history = tmp_path / "history.csv"
    history.write_text("user,item,rating\nann,i1,5\nbob,i1,1\nann,i2,1\n")
    model = load_model(run).with_history(["ann", "bob", "ann"], ["i1", "i1", "i2"], [5, 1, 1])
    expected = [[u, str(r), i, f"{s:.6f}"] for u, r, i, s in model.recommend(["ann", "bob"], 1)]
    ran = command("recommend", run, "--history", history, "-n", 1)
    assert ([[*r[:2], r[2].lstrip("'"), r[3]] for r in rows(ran)[1:]], ran.stderr) == (expected, "")
    assert len(rows(command("recommend", run, "--history", history, "--user", "bob", "-n", 1))) == 2
    history.write_text("ann,i1\nann,i2\n")
    assert "rated highest" in command("recommend", run, "--history", history).stderr
    history.write_text("user,item\nann,i1\n,i2\n")
    assert "line 3" in command("recommend", run, "--history", history).stderr


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_what_recommend_prints_is_the_same_user_to_predict(run, tmp_path, form):
    lists = command(
        "recommend", run, "--user", "'=1+1", "--keep-seen", "-n", ITEMS, "--format", form
    )
    (tmp_path / "lists").write_text(lists.stdout)
    ran = command("predict", run, tmp_path / "lists", "--format", "jsonl")
    answers = pd.DataFrame(map(json.loads, ran.stdout.splitlines()))
    assert (set(answers.user), lists.stderr + ran.stderr) == ({"=1+1"}, "")
    expected = load_model(run).predict(answers.user, answers.item)
    assert "@SUM(A1)" in set(answers.item)
    assert list(answers.prediction) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "stored", "asked"),
    [
        ({"user_ids": "email"}, "Ann{}@x.example".format, "ANN9@X.example"),
        ({"user_ids": "phone", "phone_region": "GB"}, "+4420794600{:02}".format, "020 7946 0009"),
        ({"hashed_ids": True}, lambda n: hashlib.sha256(b"u%d" % n).hexdigest(), "u9"),
    ],
)
def test_a_user_in_another_form_is_known_and_echoed_as_asked(tmp_path, keys, stored, asked):
    ratings = small_frames()[0]
    ratings["user"] = [stored(int(user[1:])) for user in ratings.user]
    config = small_config(tmp_path, {"model.kind": "mf", "data": keys})
    run = train(config, tmp_path / "run", ratings=ratings).folder
    (tmp_path / "pairs").write_text(f"user,item\n{asked},i1\n{stored(9)},i1\n")
    ran = command("predict", run, tmp_path / "pairs")
    first, second = rows(ran)[1:]
    assert (first[0], first[2], ran.stderr) == (asked, second[2], "")
    for option in ("--users", "--history"):
        ran = command("recommend", run, option, tmp_path / "pairs", "-n", 1)
        first, second = rows(ran)[1:]
        assert (first[0], first[1:], "popular" in ran.stderr) == (asked, second[1:], False)


def test_excluded_items_leave_a_full_list(run, tmp_path):
    def items(*options):
        return [row[2] for row in rows(command("recommend", run, "--user", "u9", *options))[1:]]

    best = items("-n", 5)
    (tmp_path / "sold-out.txt").write_text("\n".join(best[:2]))
    assert items("-n", 3, "--exclude", tmp_path / "sold-out.txt") == best[2:]
    (tmp_path / "sold-out.txt").write_text("")
    assert items("-n", 5, "--exclude", tmp_path / "sold-out.txt") == best
