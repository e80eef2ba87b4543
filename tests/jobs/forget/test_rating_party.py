import re
import shutil
import zipfile
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import sparsefed
from sparsefed import PeerError, load_config, load_model, train, welcome
from sparsefed.files import locked
from sparsefed.jobs.train import report
from sparsefed.jobs.train import run as training
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.facts import ListedRun
from sparsefed.party.rating.series.snapshot import Series
from tests.support.runs import command
from tests.support.shop import (
    OLD,
    SETTINGS,
    ballots,
    first_day,
    serves_its_own_kind,
    write_links,
    write_ratings,
)

VOTER, ASKER = "u77", "u88"
STORED = Path(__file__).parents[2] / "released/6c75b36/stored"


@pytest.fixture
def config(tmp_path_factory, tmp_path, monkeypatch):
    with first_day(tmp_path_factory, tmp_path, monkeypatch) as config:
        yield config


def holders(user, *folders):
    """The files that hold this id. Arrays of numbers hold any three bytes, so look for the text."""
    files = [path for folder in folders for path in Path(folder).rglob("*") if path.is_file()]
    forms = {".npz": [f'"{user}"'.encode()], ".sqlite": [user.encode()]}
    return [
        str(path)
        for path in files
        if path.name != "record.sqlite"
        and any(form in path.read_bytes() for form in forms.get(path.suffix, [user.encode()]))
    ]


def test_no_file_of_any_run_holds_an_erased_user_and_the_others_keep_their_lists(config, tmp_path):
    welcome("a", [ASKER, "u89"])
    write_ratings(tmp_path, OLD + 2)
    train(load_config(config, ["privacy.reuse=a"]), "elsewhere/b")
    others = [f"u{user}" for user in (*range(77), 78, 89)]
    before = [list(load_model(run).recommend(others)) for run in ("a", "elsewhere/b")]
    assert len(holders(VOTER, "a", "elsewhere")) == 6 and ballots() == OLD + 2

    done = sparsefed.forget("a", [VOTER, ASKER, "nobody"])
    assert (done.forgotten, done.unreached) == ([VOTER, ASKER], []) and ballots() == OLD + 1
    assert not holders(VOTER, "a", "elsewhere") and not holders(ASKER, "a", "elsewhere")
    assert [list(load_model(run).recommend(others)) for run in ("a", "elsewhere/b")] == before
    assert load_model("elsewhere/b").falls_back([VOTER, ASKER]).all()

    ratings = pd.read_csv("ratings.csv")
    ratings[ratings.user != VOTER].to_csv("ratings.csv", index=False)
    train(load_config(config, ["privacy.reuse=elsewhere/b"]), "c")
    assert not holders(VOTER, "a", "c") and not holders(ASKER, "a", "c")
    again = welcome("c", [ASKER, "u90"])  # it has had its one ask
    assert again.ids["unanswered"] == [ASKER] and serves_its_own_kind("c", [89, 90])
    assert not holders(ASKER, "a", "c")


def test_what_is_out_of_reach_is_named_and_a_later_call_finishes_the_work(config, tmp_path):
    shutil.copytree("a", "busy")
    (tmp_path / "busy/result.json").unlink()
    (tmp_path / "users.txt").write_text(VOTER)
    with (
        locked(tmp_path / "busy"),
        mock.patch("sparsefed.transport.tls.dial", side_effect=PeerError("down")),
    ):
        done = command("forget", "a", "users.txt")
    assert done.exit_code == 1 and "Until the next training" in done.stdout
    assert "busy was not reached" in done.stderr and "still has ballots" in done.stderr
    assert not holders(VOTER, "a") and ballots() == OLD
    assert command("forget", "a", "users.txt").exit_code == 0
    assert not holders(VOTER, "busy") and ballots() == OLD - 1


def test_a_user_who_is_erased_during_a_training_is_not_in_its_model(config, monkeypatch):
    publish = report.publish

    def erasing_first(*arguments):
        assert len(sparsefed.forget("a", [VOTER]).unreached) == 1
        return publish(*arguments)

    monkeypatch.setattr(report, "publish", erasing_first)
    train(load_config(config, ["privacy.reuse=a"]), "b")
    assert not holders(VOTER, "a", "b")


def test_a_run_without_a_series_forgets_too(config):
    train(load_config(config, ["model.kind=mf"]), "alone")
    assert sparsefed.forget("alone", [VOTER]).forgotten == [VOTER] and not holders(VOTER, "alone")


def test_an_older_releases_run_and_its_local_record_forget_too(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    run, kept = "private-finished", ["u1", "u131"]
    before = list(load_model(run).recommend(kept))
    assert any(path.endswith("record.json") for path in holders("u130", run))
    assert sparsefed.forget(run, ["u130", "u100"]).forgotten == ["u130", "u100"]
    assert not holders("u130", run) and not holders("u100", run)
    assert list(load_model(run).recommend(kept)) == before
    assert welcome(run, ["u134", "u135"]).added == 2 and serves_its_own_kind(run, [134, 135])


def test_a_name_that_is_both_a_run_and_a_config_is_refused(config, tmp_path):
    shutil.move("a", "demo")
    (tmp_path / "users.txt").write_text(VOTER)
    assert (
        "both a run's folder and a shipped config" in command("forget", "demo", "users.txt").stderr
    )
    assert command("forget", "./demo", "users.txt").exit_code == 0


def traces(text, root):
    """Every file under ``root`` that holds the text, also inside an archive."""

    def content(path):
        if not zipfile.is_zipfile(path):
            return path.read_bytes()
        with zipfile.ZipFile(path) as archive:
            return path.read_bytes() + b"".join(map(archive.read, archive.namelist()))

    return [path for path in root.rglob("*") if path.is_file() and text.encode() in content(path)]


@pytest.mark.parametrize("deleted", ["runs/0 runs/1", "runs/1", "runs/1 of an older release"])
def test_no_file_holds_the_id_after_runs_were_deleted_and_the_folder_moved(
    tmp_path, monkeypatch, deleted
):
    """The social party is a local one, so its files are searched too."""
    (shop := tmp_path / "shop").mkdir()
    monkeypatch.chdir(shop)
    write_ratings(shop, OLD, "person-")
    write_links(shop, "person-")
    config = load_config({}, SETTINGS | {"train.epochs": 2, "tracking.uri": "sqlite:///mlflow.db"})
    train(config, "runs/0")
    assert welcome("runs/0", ["person-88"]).added == 1
    later = load_config(config, ["privacy.reuse=runs/0"])
    for night in ("runs/1", "runs/2"):
        train(load_config(later, {"tracking.run_name": Path(night).name}), night)
    if "older" in deleted:  # it named a run as above, and listed only its time
        with folder.holding(Path("runs/0")) as store:
            store.runs = {path: ListedRun(its.began, its.began) for path, its in store.runs.items()}
            store.logged_models = []
    for run in deleted.split()[: deleted.count("runs/")]:
        shutil.rmtree(run)
    monkeypatch.chdir(moved := shop.rename(tmp_path / "moved"))
    welcome("runs/2", ["person-89"])  # MLflow puts this model under the old path
    for data in ("ratings.csv", "links.csv"):
        rows = Path(data).read_text().splitlines(keepends=True)
        Path(data).write_text("".join(r for r in rows if not re.search("person-(77|88)", r)))
    models = {path for path in traces("person-77", tmp_path) if "mlartifacts" in path.parts}
    assert len(models) == 5 and len(traces("person-88", tmp_path)) > 4

    monkeypatch.chdir(tmp_path)
    done = sparsefed.forget(moved / "runs/2", ["person-77", "person-88"])
    assert (done.forgotten, done.unreached) == (["person-77", "person-88"], [])
    assert traces("person-77", tmp_path) == traces("person-88", tmp_path) == []
    assert not list(moved.rglob("social.index/*/*"))  # which has the digest of everyone with a link
    assert not any(load_model(model).falls_back("person-76")[0] for model in models)


def test_items_that_came_after_the_named_run_leave_no_digest_in_the_series(config):
    with Path("ratings.csv").open("a") as file:
        file.writelines(f"{user},late-item,1\n" for user in (VOTER, "u80"))
    train(load_config(config, ["privacy.reuse=a"]), "b")

    def parts():
        with folder.reading(Path("a")) as store:
            return store.held_out.parts_of_user(VOTER, ["late-item"])

    assert parts()
    sparsefed.forget("a", [VOTER])
    assert not parts()


def test_a_user_erased_just_before_a_training_joins_its_series_is_not_in_its_model(
    config, monkeypatch
):
    load_ratings = training.load_ratings

    def erasing_next(*arguments):
        ratings = load_ratings(*arguments)
        sparsefed.forget("a", [VOTER])
        return ratings

    monkeypatch.setattr(training, "load_ratings", erasing_next)
    train(load_config(config, ["privacy.reuse=a"]), "b")
    assert not holders(VOTER, "a", "b")


@pytest.mark.parametrize("friends_only", [False, True])
def test_a_welcomed_user_who_leaves_during_a_training_is_not_in_its_model(
    config, monkeypatch, friends_only
):
    publish = report.publish

    def leaving_first(*arguments):
        sparsefed.forget("a", [ASKER], friends_only=friends_only)
        return publish(*arguments)

    welcome("a", [ASKER])
    monkeypatch.setattr(report, "publish", leaving_first)
    train(load_config(config, ["privacy.reuse=a"]), "b")
    assert load_model("b/model").falls_back(ASKER)


def test_ids_that_were_not_found_are_named_with_the_spellings_that_would_have_matched(config):
    Path("users.txt").write_text("u5\nU77\nu-7\nnobody\n")
    done = command("forget", "a", "users.txt")
    lines = done.stdout.splitlines()
    assert done.exit_code == 0 and "erased: 1." in lines[0]
    assert lines[1] == "Not found, or erased earlier: U77, u-7, nobody" and len(lines) == 4
    assert re.search("like U77 .*: u77[.]", lines[2]) and re.search("like u-7 .*: u7[.]", lines[3])
    assert not load_model("a").falls_back(["u77", "u7"]).any()


def test_forgetting_only_friends_withdraws_the_ballot_and_keeps_the_ordinary_list(config):
    with Path("ratings.csv").open("a") as file:
        file.write("u81,i1,1\nu81,i3,1\n")  # so few items that this user asks too
    welcome("a", [ASKER])
    later = load_config(config, ["privacy.reuse=a", "split.test=0", "split.validation=0"])
    train(later, "b")
    users = [VOTER, "u81", ASKER]
    ordinary = list(load_model("b").without_friends(users).lists(users))
    assert ordinary[1:] != list(load_model("b").lists(users))[1:]

    Path("users.txt").write_text("\n".join(users))
    assert "withdrawn: 3." in command("forget", "a", "users.txt", "--friends-only").stdout
    assert ballots() == OLD - 1 and list(load_model("b").lists(users)) == ordinary
    assert load_model("b").falls_back(users).tolist() == [False, False, True]
    assert load_model("a").falls_back(ASKER) and Path("b/checkpoint.npz").exists()
    with folder.reading(Path("a")) as store:
        views = [store.snapshot(), Series.load(Path("b/tallies.npz"))]
    for series in views:
        assert not {*series.users.rows(users)} & {*series.owners}
    assert welcome("b", [ASKER]).unanswered == 1  # its one ask stays spent


def test_a_damaged_run_is_named_and_stops_no_other_part_of_the_erasure(config):
    shutil.copytree("a", "damaged")
    Path("damaged/tracking.jsonl").write_text("nonsense\n")
    Path("damaged/model/model.npz").write_text("nonsense")
    unreached = sparsefed.forget("a", [VOTER]).unreached
    assert len(unreached) == 2 and all("damaged" in sentence for sentence in unreached)
    assert not holders(VOTER, "a") and ballots() == OLD - 1
