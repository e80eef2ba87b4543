"""A training on an export that was cut short."""

import pytest

from sparsefed import DataError, load_config, train
from tests.support.runs import command, small_config, small_frames

ALONE = {"model.kind": "mf", "train.epochs": 1}
GUARDED = {"data.max_shrink": 0.2}
PRIVATE = {"privacy.release": "private", "privacy.epsilon": 4, "train.epochs": 1}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(folder, rows):
    small_frames()[0][:rows].to_csv(folder / "ratings.csv", index=False)


def test_shrunk_ratings_are_warned_of_and_past_the_limit_refused(tmp_path, caplog):
    config = small_config(tmp_path, ALONE)
    train(config, "runs/first")
    export(tmp_path, 200)
    with pytest.raises(DataError, match="from 400 to 200"):
        train(load_config(config, GUARDED), "runs/second")
    assert not (tmp_path / "runs/second").exists()
    checked = command("check", "config.yaml", "data.max_shrink=0.2")
    assert checked.exit_code == 2 and "from 400 to 200" in checked.stderr
    train(config, "runs/second")
    assert "from 400 to 200" in caplog.text
    train(load_config(config, GUARDED), "runs/third")  # the loss has been accepted


def test_other_data_and_damaged_runs_beside_it_are_no_last_time(tmp_path, caplog):
    config = small_config(tmp_path / "large", ALONE | GUARDED)
    train(config, "runs/large")
    train(config, "runs/damaged")
    (tmp_path / "runs/damaged/result.json").write_text("{")
    train(small_config(tmp_path / "small", ALONE | GUARDED, users=10), "runs/small")
    assert "shrunk" not in caplog.text
    export(tmp_path / "large", 200)
    with pytest.raises(DataError, match="from 400 to 200"):
        train(config, "runs/next")


def test_a_series_is_compared_with_its_newest_run_before_anything_is_sent(tmp_path, monkeypatch):
    config = small_config(tmp_path / "monday", PRIVATE | GUARDED)
    export(tmp_path / "monday", 300)
    train(config, "a/first")
    config = small_config(tmp_path / "tuesday", PRIVATE | GUARDED | {"privacy.reuse": "a/first"})
    train(config, "b/second")
    monkeypatch.delattr("sparsefed.model.release.obtain_release")
    with pytest.raises(DataError, match="from 400 to 290"):
        train(config, "c/third", ratings=small_frames()[0][:290])


def test_a_consent_list_that_was_cut_short_is_refused(tmp_path):
    config = small_config(tmp_path, ALONE | GUARDED | {"data.consent": "consent.txt"})
    lines = ["user\n", *(f"u{user}\n" for user in range(40))]
    (tmp_path / "consent.txt").write_text("".join(lines))
    train(config, "runs/first")
    (tmp_path / "consent.txt").write_text("".join(lines[:11]))
    with pytest.raises(DataError, match="consenting users have shrunk from 40 to 10"):
        train(config, "runs/second")
