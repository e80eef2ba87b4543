import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import sparsefed
from sparsefed import PeerError, load_config, load_model, train, welcome
from sparsefed.files import locked
from sparsefed.jobs.train import report
from sparsefed.party.social.series.record import SeriesRecord
from tests.support.runs import command
from tests.support.shop import OLD, first_day, serves_its_own_kind, write_ratings

VOTER, ASKER = "u77", "u88"
STORED = Path(__file__).parents[1] / "released/6c75b36/stored"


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


def ballots():
    with SeriesRecord.opened(*Path().glob("ledger.json.series/*/record.sqlite")) as record:
        return record.value("SELECT count(*) FROM ballots")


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
