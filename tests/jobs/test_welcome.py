"""A series over several days, with a social party in a thread."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from sparsefed import ConfigError, DataError, load_config, load_model, train, welcome
from sparsefed.data.links import load_links
from sparsefed.jobs import welcome as job
from sparsefed.party.rating.series import folder as series_folder
from sparsefed.party.rating.series import requests
from tests.support.parties import social_party
from tests.support.runs import command, stored_arrays
from tests.support.series import ledger_in
from tests.support.shop import OLD, first_day, serves_its_own_kind, stored_ids, write_ratings


def request_count(run):
    with series_folder.holding_folder(run / "series") as store:
        return store.requests


@pytest.fixture
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def test_welcomed_users_get_their_friends_tastes_and_nobody_else_changes(config, tmp_path):
    old = [f"u{user}" for user in range(OLD)]
    before = list(load_model("a").recommend(old))
    assert not serves_its_own_kind("a", (80, 81))
    (tmp_path / "new.txt").write_text("u80\nu81\nu3\nu81\n")
    printed = command("welcome", "a", "new.txt").stdout
    assert "2 users" in printed and "1 already known" in printed
    assert "no new charge; the series' ε = 4 covers this" in printed
    assert serves_its_own_kind("a", (80, 81))
    assert list(load_model("a").recommend(old)) == before
    again = welcome("a", ["u80", "u81"])
    assert (again.added, again.known, again.total_bytes) == (0, 2, 0)
    train(load_config(config, ["train.epochs=21", "train.patience=10"]), "a", resume=True)
    assert serves_its_own_kind("a", (80, 81))


def test_any_run_of_a_series_can_go_on_with_it(config, tmp_path):
    welcome("a", ["u90"])
    write_ratings(tmp_path, OLD + 4)
    second = train(load_config(config, ["privacy.reuse=a", "seed=1"]), "b")
    assert (second.privacy["epsilon"], second.privacy["epsilon_charged"]) == (4, 0)
    assert second.data["users"] == OLD + 4 and second.cost["total_bytes"]
    later = load_model("b")
    assert welcome("a", ["u91"]).added == 1 and not later.falls_back("u91")
    assert (request_count(tmp_path / "a"), request_count(tmp_path / "b")) == (4, 3)
    assert welcome("b", ["u91"]).total_bytes == 0  # it has its tally, and cannot ask twice
    shutil.rmtree("a")
    assert welcome("b", ["u88"]).added == 1
    assert serves_its_own_kind("b", (88, 90, 91))


def test_the_same_data_needs_no_social_party(config, tmp_path):
    config = load_config(config, {"peer.address": None, "data.links": "absent.csv"})
    again = train(load_config(config, ["privacy.reuse=a", "privacy.epsilon=null"]), "b")
    assert again.cost["total_bytes"] == 0
    assert stored_arrays(tmp_path / "b") == stored_arrays(tmp_path / "a")


@pytest.mark.parametrize("job", ["train", "welcome"])
def test_a_crash_before_the_tallies_are_stored_gets_the_same_ones(config, monkeypatch, job):
    drawn, settle = [], requests.settle

    def failing_once(store, answer):
        drawn.append(answer.counts)
        if len(drawn) == 1:
            raise KeyboardInterrupt
        settle(store, answer)

    def attempt(resume):
        return welcome("a", ["u80"]) if job == "welcome" else train(config, "b", resume)

    monkeypatch.setattr(requests, "settle", failing_once)
    with pytest.raises(KeyboardInterrupt):
        attempt(False)
    if job == "train":
        assert "unfinished run" in command("train", "a/config.yaml", "--out", "b").stderr
    attempt(True)
    assert len(drawn) == 2 and drawn[0].any()
    assert drawn[0].tolist() == drawn[1].tolist()


def test_ids_that_do_not_match_are_named_and_mended_in_the_same_series(config, tmp_path, caplog):
    write_ratings(tmp_path, OLD, prefix="U")
    with (tmp_path / "ratings.csv").open("a") as file:
        file.write("u91,i1,1\n")  # a local social party refuses outright where nobody matches
    train(config, "b")
    assert "only 1 user in common" in caplog.text
    caplog.clear()
    write_ratings(tmp_path, OLD)
    train(load_config(config, ["privacy.reuse=b"]), "c")
    assert "in common" not in caplog.text
    assert json.loads((tmp_path / "c/result.json").read_text())["privacy"]["epsilon_charged"] == 0
    welcome("c", ["u80", "u81"])
    assert serves_its_own_kind("c", (80, 81))


@pytest.mark.parametrize("prefix", ["u", "U"])
def test_without_members_ids_that_do_not_match_show_as_pure_noise(config, tmp_path, caplog, prefix):
    write_ratings(tmp_path, OLD, prefix)
    with social_party(load_links(config), {"policy.max_members": 128}, ledger_in(tmp_path)):
        train(load_config(config, ["privacy.epsilon=1000"]), "b")
    assert ("pure noise" in caplog.text) == ("privacy.reuse=b" in caplog.text) == (prefix == "U")


def test_two_welcomes_at_once_both_succeed_from_another_folder(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    groups = [["u80", "u81", "u82"], ["u82", "u83", "nobody"]]
    with ThreadPoolExecutor() as threads:
        done = list(threads.map(lambda users: welcome(tmp_path / "a", users), groups))
    assert [(one.added + one.known, one.ids["unanswered"]) for one in done] == [
        (3, []),
        (2, ["nobody"]),
    ]
    assert serves_its_own_kind(tmp_path / "a/model", range(80, 84))


def test_a_local_run_finds_its_files_from_another_folder(config, tmp_path, monkeypatch):
    train(load_config(config, {"peer.address": None}), "runs/local")
    (tmp_path / "new.txt").write_text("u80\nu3\nnobody\n")
    monkeypatch.chdir(tmp_path.parent)
    done = json.loads(
        command("welcome", tmp_path / "runs/local", tmp_path / "new.txt", "--json").stdout
    )
    assert done.pop("secure_seconds") > 0 and 0 < done.pop("total_bytes") < 20_000
    assert done == {"added": ["u80"], "known": ["u3"], "unanswered": ["nobody"]}


def test_a_loaded_model_serves_users_who_are_only_in_the_store(config, tmp_path):
    model, line = load_model("a"), job.SeriesLine(config)
    assert job.ask_about(["u80"], {"u80"}, model, tmp_path / "a", line)["added"] == ["u80"]
    line.close()
    assert load_model("a/model").falls_back("u80") and not model.falls_back("u80")
    assert list(model.recommend("u80")) == list(load_model("a").recommend("u80"))
    assert list(model.only(["u80", "u1"]).lists(["u1", "u80"])) == list(model.lists(["u1", "u80"]))


def test_an_old_term_is_opened_anew_at_no_charge(config, tmp_path):
    def term(run):
        with series_folder.reading(tmp_path / run) as store:
            return store.term.name

    first = term("a")
    renewed = train(load_config(config, ["privacy.reuse=a", "privacy.term_days=0"]), "b")
    assert term("b") != first and renewed.privacy["epsilon_charged"] == 0
    assert welcome("b", ["u80", "u81"]).added == 2 and serves_its_own_kind("b", (80, 81))


def test_a_shop_votes_its_own_segments_and_gets_the_counts_as_a_table(config, tmp_path):
    rows = "".join(f"u{user},{('even', 'odd')[user % 2]}\n" for user in range(OLD))
    (tmp_path / "segments.csv").write_text("user,segment\n" + rows)
    own = load_config(config, {"data.segments": "segments.csv", "privacy.epsilon": 1000})
    train(own, "b")
    welcome("b", ["u80", "u81"])
    table = pd.read_csv(io.StringIO(command("tallies", "b").stdout), index_col="user")
    assert table.loc[["u80", "u81"]].to_numpy().tolist() == [["ask", 12, 0], ["ask", 0, 12]]
    assert list(table) == ["role", "even", "odd"] and table.role["u0"] == "first_vote"
    first = json.loads(command("tallies", "a", "--format", "jsonl").stdout.splitlines()[0])
    assert list(first) == ["user", "role", "group_1", "group_2"]
    write_ratings(tmp_path, OLD + 2)
    (tmp_path / "segments.csv").write_text("user,segment\n" + rows + "u80,other\n")
    with pytest.raises(DataError, match="'other', which this series does not have"):
        train(load_config(own, ["privacy.reuse=b"]), "c")
    with pytest.raises(ConfigError, match=r"groups of data\.segments"):
        train(load_config(own, ["privacy.reuse=b", "data.segments=null"]), "d")


def test_what_cannot_be_continued_is_refused_by_name(config):
    with pytest.raises(DataError, match="not a finished run"):
        welcome("absent", ["u80"])
    with pytest.raises(ConfigError, match=r"privacy\.epsilon was 4\.0 and is now 8"):
        welcome("a", ["u80"], ["privacy.epsilon=8"])
    with pytest.raises(DataError, match="no id"):
        welcome("a", ["u80", None])
    for change, says in (("privacy.epsilon=1", "has epsilon 4"), ("model.groups=3", "groups 2")):
        with pytest.raises(ConfigError, match=says):
            train(load_config(config, ["privacy.reuse=a", change]), "b")
    train(load_config(config, ["model.kind=mf"]), "alone")
    with pytest.raises(ConfigError, match="no series"):
        welcome("alone", ["u80"])
    with pytest.raises(DataError, match="no private release"):
        train(load_config(config, ["privacy.reuse=alone"]), "b")


def test_nobody_outside_the_consent_list_is_stored_or_looked_up(config, tmp_path):
    (tmp_path / "consent.txt").write_text("u80\n")
    (tmp_path / "new.txt").write_text("u80\nu81\nu3\n")
    printed = command("welcome", "a", "new.txt", "data.consent=consent.txt").stdout
    assert "1 user" in printed and "1 not in data.consent: u81" in printed
    assert "u81" not in stored_ids("a")
    again = welcome("a", ["u81"], ["data.consent=consent.txt"])
    assert (again.unanswered, again.without_consent, again.total_bytes) == (1, ["u81"], 0)
    with pytest.raises(DataError, match="absent"):
        welcome("a", ["u81"], ["data.consent=absent.txt"])
