import json

import numpy as np
import pytest

from sparsefed import ConfigError, compare, load_config
from sparsefed.jobs.compare import plots
from sparsefed.jobs.trials import releases, runner
from sparsefed.model.release import clear_release
from sparsefed.tracking.mlflow_store import open_client
from tests.support.communities import IMPLICIT, PRIVATE, frames, remote_party, settings, write_files
from tests.support.runs import command

QUICK = {"compare.trials": 2, "compare.secure_seeds": 0, "train.epochs": 25, "model.alpha": 1}
QUICK |= {"compare.epochs": 30}
MODELS = ["social model", "shuffled graph", "plain MF", "biased MF", "popularity"]


def run(folder, *overrides, links=None):
    ratings, own_links = frames()
    return compare(
        settings(QUICK, *overrides), folder, ratings, own_links if links is None else links
    )


def test_the_command_trains_securely_and_reports_everywhere(tmp_path):
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    keys = write_files(tmp_path, 40) | {"tracking.uri": uri, "train.epochs": 4}
    keys |= {"compare.seeds": 2, "compare.trials": 2, "compare.epochs": 5, "compute.workers": 1}
    result = command(
        "compare", "demo", *(f"{k}={v}" for k, v in keys.items()), "--out", tmp_path / "out"
    )
    assert result.exit_code == 0, result.stderr
    lines = result.stdout.splitlines()
    models = [*MODELS[:4], "blended MF", "popularity"]
    assert all(line.startswith(name) for line, name in zip(lines[1:], models, strict=False))
    assert lines[1].endswith("securely (prepared), 1 of 2 seeds")
    assert lines[2].endswith("in the clear")
    report = json.loads((tmp_path / "out" / "compare.json").read_text())
    assert (report["format"], report["verdict"]) == (1, lines[-1])
    assert (tmp_path / "out" / "compare.png").read_bytes().startswith(b"\x89PNG")

    client = open_client(uri)
    parent = client.get_run(report["mlflow_run_id"])
    assert parent.data.metrics["total_bytes"] > 100_000
    assert parent.data.tags["mlflow.note.content"].startswith(report["verdict"])
    assert report["verdict"].startswith(parent.data.tags["verdict"])
    assert parent.data.metrics["gain_low"] == report["gain"]["low"]
    children = {
        child.info.run_name: child.data
        for child in client.search_runs([parent.info.experiment_id])
        if child.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    }
    assert set(children) == {
        f"demo: {name}, seed {seed}"
        for seed, social in enumerate(["prepared", "social model"])
        for name in (social, *models[1:5])
    }
    assert parent.inputs.dataset_inputs[0].dataset.name == tmp_path.name
    logged = children["demo: social model, seed 1"].metrics["test_rmse"]
    assert logged == report["rows"][0]["metrics"][1]["test_rmse"]


def test_it_finds_a_useful_graph_and_plots_epsilon(tmp_path, monkeypatch):
    drawn, save = [], plots.save
    monkeypatch.setattr(
        plots, "save", lambda figure, path: drawn.append(figure) or save(figure, path)
    )
    found = run(
        tmp_path,
        IMPLICIT,
        {"model.alpha": 0.05, "compare.epsilons": [16, 0.1]},
        {"compare.trials": 1},
    )
    assert found.verdict.startswith("The graph helped: new-user NDCG@10")
    names = [row.name for row in found.rows]
    assert names == [*MODELS, "EASE", "private, ε = 0.1", "private, ε = 16"]
    noisy, clear = (row.mean("test_new_ndcg_at_10") for row in found.rows[-2:])
    assert clear > 1.3 * noisy
    assert (tmp_path / "epsilon.png").stat().st_size > 0
    assert [label.get_text() for label in drawn[0].axes[0].get_yticklabels()] == names
    gains = found.as_dict()["gains"]
    new, others = (
        gains[f"test_{group}_ndcg_at_10"]["best_control"] for group in ("new", "history")
    )
    assert new == found.as_dict()["gain"] and new["value"] > others["high"]
    assert f"Gain in NDCG@10 with a history:  {others['value']:+.2%}" in str(found)


def test_under_als_the_controls_have_the_same_width_and_the_links_need_no_search(
    tmp_path, monkeypatch, caplog
):
    keys = {"model.feedback": "implicit", "split.new_users": 0.3, "tracking.uri": None}
    keys |= {"compare.seeds": 1, "compare.trials": 4}
    with remote_party(monkeypatch) as (address, sessions):
        found = compare(load_config({}, keys | address), tmp_path, frames()[0])
        searched = len(sessions[0].sums)
        compare(
            load_config({}, keys | address | {"compare.trials": 1}), tmp_path / "b", frames()[0]
        )
    forms = {(s["train.optimizer"], s["model.factors"]) for r in found.rows[:4] for s in r.settings}
    assert len(forms) == 1 and forms.pop()[0] == "als"
    assert "up to 4 trainings" in caplog.text
    assert 2 * len(sessions[1].sums) >= searched > 0 == len(sessions[0].products)
    assert found.answer == "The graph helped"


def test_ease_is_left_out_where_it_would_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("sparsefed.model.controls.ease.LARGEST_SIDE", 79)
    found = run(tmp_path, IMPLICIT, {"compare.trials": 1, "compare.seeds": 1, "train.epochs": 2})
    assert [row.name for row in found.rows] == MODELS and "EASE is left out" in str(found)


def test_it_says_so_when_the_graph_is_useless(tmp_path):
    links = frames()[1]
    scrambled = links.assign(friend=links.friend.sample(frac=1, random_state=0).to_numpy())
    found = run(tmp_path, {"compare.seeds": 1}, links=scrambled)
    assert found.verdict.startswith("The graph did not measurably help")


def test_a_remote_party_gives_the_local_figures_in_one_session(tmp_path, monkeypatch, caplog):
    local = run(tmp_path / "local")
    with remote_party(monkeypatch) as (address, sessions):
        remote = compare(settings(QUICK, address), tmp_path / "remote", frames()[0])
    assert len(sessions) == 1
    assert "up to 12 trainings, of up to 30 products each" in caplog.text
    assert len(sessions[0].products) <= 12 * 30
    assert [row.metrics for row in remote.rows] == [row.metrics for row in local.rows]
    assert [remote.how_run(row) for row in remote.rows[:2]] == ["securely (prepared)"] * 2


def test_a_remote_private_comparison_spends_one_release_and_reuse_spends_none(
    tmp_path, monkeypatch, caplog
):
    caplog.set_level("INFO", "sparsefed")
    keys = QUICK | IMPLICIT | PRIVATE | {"compare.seeds": 2, "train.epochs": 3, "compare.epochs": 3}
    with remote_party(monkeypatch) as (address, sessions):
        first = compare(settings(keys, address), tmp_path / "a", frames()[0])
        reuse = {"privacy.reuse": str(tmp_path / "a")}
        again = compare(settings(keys, address, reuse), tmp_path / "b", frames()[0])
    assert len(sessions) == 1
    assert [row.metrics for row in again.rows] == [row.metrics for row in first.rows]
    assert first["popularity"].spread("test_ndcg_at_10") == pytest.approx(0)  # one split
    assert "share one split" in str(first)
    assert caplog.text.count("which spends ε = 4") == 1
    assert "This spent ε = 4" in str(first) and "spent" not in str(again).replace(str(tmp_path), "")
    assert [found.as_dict()["privacy"]["epsilon_charged"] for found in (first, again)] == [4, 0]
    assert first.how_run(first["social model"]) == "securely (tallies)"
    assert again.how_run(again["social model"]) == "on a stored private release"


def test_with_both_files_each_split_gets_its_own_release(tmp_path, monkeypatch):
    made = []

    def counted(*arguments):
        made.append(clear_release(*arguments))
        return made[-1]

    monkeypatch.setattr(releases, "clear_release", counted)
    run(tmp_path, PRIVATE, {"compare.seeds": 2, "train.epochs": 2, "compare.epochs": 2})
    assert len(made) == len({release.votes.tobytes() for release in made}) == 2


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"split.test": 0}, "needs a test part"),
        ({"split.validation": 0}, "compare.trials=1"),
        (PRIVATE | {"privacy.reuse": "run", "compare.epsilons": [1]}, "both files"),
    ],
)
def test_impossible_comparisons_are_refused(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message):
        run(tmp_path, keys)


def test_folds_test_every_rating_once_beside_the_mean_and_biases(tmp_path, monkeypatch):
    parts, split = [], runner.split_ratings

    def noted(*arguments):
        parts.append(split(*arguments))
        return parts[-1]

    monkeypatch.setattr(runner, "split_ratings", noted)
    found = run(tmp_path, {"compare.folds": 4, "compare.trials": 1})
    tested = [pair for part in parts for pair in zip(part.test.user, part.test.item, strict=True)]
    assert len(tested) == len(set(tested)) == len(frames()[0])
    assert "over 4 folds" in str(found) and found.as_dict()["folds"] == 4
    errors = [part.test.value - part.train.value.mean() for part in parts]
    expected = [np.sqrt(np.mean(error**2)) for error in errors]
    assert found["mean rating"].values("test_rmse") == pytest.approx(expected)
    assert len(found["biases alone"].values("test_rmse")) == 4


def test_folds_that_would_each_cost_a_release_are_refused_before_any_is_asked(
    tmp_path, monkeypatch
):
    with remote_party(monkeypatch) as (address, sessions):
        config = settings(QUICK, PRIVATE, address, {"compare.folds": 3})
        with pytest.raises(ConfigError, match=r"compare\.folds.*3 times privacy\.epsilon"):
            compare(config, tmp_path, frames()[0])
    assert not sessions


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"data.test": "test.csv"}, "data.test fixes the test part"),
        (PRIVATE | {"privacy.reuse": "run"}, "made from one training part"),
    ],
)
def test_folds_that_contradict_the_config_are_refused(tmp_path, keys, message):
    (tmp_path / "test.csv").write_text("user,item,rating\nu0,i0,3\nu1,i0,4\n")
    config = settings(write_files(tmp_path, 40), keys, {"compare.folds": 3})
    with pytest.raises(ConfigError, match=message):
        compare(config, tmp_path / "out")


def test_one_trial_keeps_the_configs_settings_and_says_what_it_lacks(tmp_path):
    found = run(tmp_path, {"compare.trials": 1, "compare.seeds": 1, "train.epochs": 12})
    kept = {"model.alpha": 1, "train.optimizer": "adam", "train.epochs": 12}
    assert kept.items() <= found["social model"].settings[0].items()
    assert "social model (1)" in found.notes[-1] and "Raise train.epochs" in found.notes[-1]
