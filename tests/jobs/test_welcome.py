"""A series over several days, with a real local social party."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from sparsefed import ConfigError, DataError, load_config, load_model, train, welcome
from sparsefed.model.newcomers.series import Series
from sparsefed.model.newcomers.series_folder import SeriesFolder
from sparsefed.party.rating import tallies as session
from tests.support.runs import command, stored_arrays

OLD, NEW = 80, 12


def write_ratings(folder, users, prefix="u"):
    """Even users like the even items, and odd users the odd ones."""
    rows = [
        (f"{prefix}{user}", f"i{2 * item + user % 2}", 1)
        for user in range(users)
        for item in np.random.default_rng(user).choice(15, 10, replace=False)
    ]
    pd.DataFrame(rows, columns=["user", "item", "count"]).to_csv(
        folder / "ratings.csv", index=False
    )


def serves_its_own_kind(run, users):
    lists = load_model(run).recommend([f"u{user}" for user in users], 3)
    return all(int(user[1:]) % 2 == int(item[1:]) % 2 for user, _, item, _ in lists)


def batches(run):
    return Series.load(run / "series/state.npz").batches


@pytest.fixture(scope="module")
def first_day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    write_ratings(folder, OLD)
    links = [(f"u{u}", f"u{(u + 2 * k) % OLD}") for u in range(OLD + NEW) for k in range(1, 13)]
    pd.DataFrame(links, columns=["user", "friend"]).to_csv(folder / "links.csv", index=False)
    settings = {"model.feedback": "implicit", "model.factors": 2, "model.groups": 2}
    settings |= {"model.beta": 1.0, "train.learning_rate": 0.1}
    settings |= {"privacy.release": "private", "privacy.epsilon": 4, "train.epochs": 20}
    config = load_config({}, settings | {"compute.workers": 1, "tracking.uri": None})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        result = train(config, "a")
    assert result.privacy == {
        "release": "private",
        "epsilon": 4,
        "epsilon_charged": 4,
        "epsilon_left": None,
    }
    return folder, config


@pytest.fixture
def config(first_day, tmp_path, monkeypatch):
    shutil.copytree(first_day[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return first_day[1]


def test_welcomed_users_get_their_friends_tastes_and_nobody_else_changes(config, tmp_path):
    old = [f"u{user}" for user in range(OLD)]
    before = list(load_model("a").recommend(old))
    assert not serves_its_own_kind("a", (80, 81))
    (tmp_path / "new.txt").write_text("u80\nu81\nu3\nu81\n")
    printed = command("welcome", "a", "new.txt").stdout
    assert "2 users" in printed and "1 already known" in printed
    assert serves_its_own_kind("a", (80, 81))
    assert list(load_model("a").recommend(old)) == before
    again = welcome("a", ["u80", "u81"])
    assert (again.added, again.known, again.total_bytes) == (0, 2, 0)
    assert not list(tmp_path.rglob("batch-keys.json"))
    train(load_config(config, ["train.epochs=21", "train.patience=10"]), "a", resume=True)
    assert serves_its_own_kind("a", (80, 81))


def test_any_run_of_a_series_can_go_on_with_it(config, tmp_path):
    welcome("a", ["u90"])
    write_ratings(tmp_path, OLD + 4)
    second = train(load_config(config, ["privacy.reuse=a", "seed=1"]), "b")
    assert (second.privacy["epsilon"], second.privacy["epsilon_charged"]) == (4, 0)
    assert second.data["users"] == OLD + 4 and second.cost["total_bytes"]
    assert welcome("a", ["u91"]).added == 1
    assert (batches(tmp_path / "a"), batches(tmp_path / "b")) == (4, 3)
    assert welcome("b", ["u91"]).total_bytes == 0  # it has its tally, and cannot ask twice
    shutil.rmtree("a")
    assert welcome("b", ["u88"]).added == 1
    assert serves_its_own_kind("b", (88, 90, 91))


def test_the_same_data_needs_no_social_party(config, tmp_path):
    (tmp_path / "links.csv").unlink()
    again = train(load_config(config, ["privacy.reuse=a", "privacy.epsilon=null"]), "b")
    assert again.cost["total_bytes"] == 0
    assert stored_arrays(tmp_path / "b") == stored_arrays(tmp_path / "a")


@pytest.mark.parametrize("job", ["train", "welcome"])
def test_a_crash_before_the_tallies_are_stored_gets_the_same_ones(config, monkeypatch, job):
    drawn, ask, store = [], session.ask, SeriesFolder.store

    def recorded(*arguments):
        drawn.append(ask(*arguments))
        return drawn[-1]

    def failing_once(held, series):
        if len(drawn) == 1:
            raise KeyboardInterrupt
        store(held, series)

    def attempt(resume):
        return welcome("a", ["u80"]) if job == "welcome" else train(config, "b", resume)

    monkeypatch.setattr(session, "ask", recorded)
    monkeypatch.setattr(SeriesFolder, "store", failing_once)
    with pytest.raises(KeyboardInterrupt):
        attempt(False)
    if job == "train":
        assert "unfinished run" in command("train", "a/config.yaml", "--out", "b").stderr
    attempt(True)
    assert len(drawn) == 2 and drawn[0].counts.any()
    assert drawn[0].counts.tolist() == drawn[1].counts.tolist()


def test_ids_that_do_not_match_are_named_and_mended_in_the_same_series(config, tmp_path, caplog):
    write_ratings(tmp_path, OLD, prefix="U")
    with (tmp_path / "ratings.csv").open("a") as file:
        file.write("u91,i1,1\n")  # a local social party refuses outright where nobody matches
    train(config, "b")
    assert "pure noise" in caplog.text and "privacy.reuse=b" in caplog.text
    caplog.clear()
    write_ratings(tmp_path, OLD)
    train(load_config(config, ["privacy.reuse=b"]), "c")
    assert "pure noise" not in caplog.text
    assert json.loads((tmp_path / "c/result.json").read_text())["privacy"]["epsilon_charged"] == 0
    welcome("c", ["u80", "u81"])
    assert serves_its_own_kind("c", (80, 81))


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
