import json
import shutil
import time
from types import SimpleNamespace

import pandas as pd
import pytest

from sparsefed import load_config, train
from sparsefed.cli.summary import ui_command
from sparsefed.tracking.run import start_run
from sparsefed.tracking.runs_table import data_name, run_name
from sparsefed.tracking.view import VIEW_TAG
from tests.support.runs import fail_after_epoch, small_config
from tests.support.tracking import load_pyfunc, steps

COLUMNS = ("protocol", "epsilon", "score", "traffic")


def test_a_training_logs_its_parameters_curves_costs_and_files(trained, client):
    run_id = trained.mlflow_run_id
    run = client.get_run(run_id)
    assert run.info.status == "FINISHED"
    assert (run.data.params["model.factors"], run.data.params["users"]) == ("3", "40")
    costs = ("seconds", "secure_seconds", "sent_bytes", "received_bytes")
    for name in ("epoch_train_rmse", "epoch_validation_rmse", *(f"epoch_{cost}" for cost in costs)):
        assert steps(client, run_id, name) == [1, 2, 3, 4, 5, 6]
        assert run.data.metrics[name] > 0
    assert run.data.metrics["test_rmse"] == trained.metrics["test_rmse"]
    for name in ("setup_bytes", "total_bytes", "peak_memory_bytes", "peer_peak_memory_bytes"):
        assert run.data.metrics[name] == trained.cost[name] > 0
    files = {artifact.path for artifact in client.list_artifacts(run_id)}
    assert files >= {"config.yaml", "curves.png", "result.json"}


def test_resumes_go_into_the_same_run(tmp_path, uri, client, monkeypatch):
    config = small_config(
        tmp_path, {"tracking.uri": uri, "model.kind": "mf", "split.validation": 0}
    )
    config = load_config(config, {"tracking.run_name": "twice"})
    fail_after_epoch(monkeypatch, 2, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        train(config, tmp_path / "twice")
    experiment = client.get_experiment_by_name("sparsefed").experiment_id
    [broken] = client.search_runs([experiment], "run_name = 'twice'")
    assert broken.info.status == "KILLED"
    shutil.copy(tmp_path / "twice/checkpoint.npz", tmp_path / "early.npz")
    train(config, tmp_path / "twice", resume=True)
    # As after kill -9: MLflow is ahead of the checkpoint, and no receipt was written.
    shutil.copy(tmp_path / "early.npz", tmp_path / "twice/checkpoint.npz")
    (tmp_path / "twice/tracking-sent.json").unlink()
    result = train(load_config(config, ["train.epochs=9"]), tmp_path / "twice", resume=True)

    [run] = client.search_runs([experiment], "run_name = 'twice'")
    assert run.info.run_id == broken.info.run_id == result.mlflow_run_id
    assert run.info.status == "FINISHED"
    assert steps(client, run.info.run_id, "epoch_train_rmse") == list(range(1, 10))
    assert not steps(client, run.info.run_id, "epoch_sent_bytes")  # a chart of zeros
    assert run.data.tags["resumed.train.epochs"] == "9"
    pairs = pd.DataFrame({"user": ["u3"], "item": ["i1"]})
    logged = load_pyfunc(uri, run.info.run_id, monkeypatch)
    assert logged.predict(pairs) == result.load_model().predict(pairs.user, pairs.item)


def test_mlflows_variables_apply_where_the_config_is_silent(monkeypatch, uri, client):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "from outside")
    config = load_config("demo", ["tracking.timeout=3"])
    with start_run(config, "silent") as run:
        experiment = client.get_experiment(client.get_run(run.id).info.experiment_id)
    assert (experiment.name, ui_command(config)) == ("from outside", "sparsefed ui")
    assert load_config(load_config("demo", ["tracking.uri=null"]), ["seed=1"]).tracking.uri is None
    own = load_config({"tracking": {"uri": "sqlite:///mlflow.db", "experiment": "my own"}})
    assert ui_command(own) == "sparsefed ui --uri sqlite:///mlflow.db --experiment 'my own'"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "")
    assert load_config({}).tracking.uri == "sqlite:///mlflow.db"


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({}, ["prepared", "∞ (exact)", "RMSE 1.0000", "2.5 MB"]),
        ({"model.kind": "mf"}, ["none (mf)", "0", "RMSE 1.0000", "2.5 MB"]),
        (
            {"model.feedback": "implicit", "privacy": {"release": "private", "epsilon": 0.5}},
            ["tallies", "0.5", "NDCG@10 0.2500", "2.5 MB"],
        ),
    ],
)
def test_the_table_of_runs_has_the_data_the_score_and_the_cost(config, client, settings, shown):
    config = load_config(config, settings | {"data.dir": "/secret/place/shop"})
    with start_run(config, "a") as run:
        run.config(config)
        run.dataset(data_name(config), "0123456789abcdef" * 4)
        run.metrics({"test_rmse": 1, "validation_rmse": 2, "test_ndcg_at_10": 0.25})
        run.metrics({"total_bytes": 2.5e6})
    stored = client.get_run(run.id)
    assert [stored.data.tags[column] for column in COLUMNS] == shown
    sortable = {name: value for name, value in stored.data.metrics.items() if name.isupper()}
    assert sortable == ({"RMSE": 1} if "RMSE" in shown[2] else {"NDCG": 0.25})
    [data] = stored.inputs.dataset_inputs
    assert (data.dataset.name, data.dataset.digest) == ("shop", "01234567")
    view = json.loads(client.get_experiment(stored.info.experiment_id).tags[VIEW_TAG])
    wanted = {f"tags.`{name}`" for name in COLUMNS} | {f"metrics.`{name}`" for name in sortable}
    assert wanted < set(view["selectedColumns"])


def test_an_older_experiment_gets_todays_view_and_new_users_a_column(config, client, tmp_path):
    number = client.create_experiment("older", tmp_path.as_uri(), {VIEW_TAG: "{}"})
    keys = {"tracking.experiment": "older", "model.feedback": "implicit", "split.new_users": 0.2}
    with start_run(load_config(config, keys), "a") as run:
        run.metrics({"validation_ndcg_at_10": 0.123456, "validation_new_ndcg_at_10": 0.5})
    stored = client.get_run(run.id).data
    assert (stored.metrics["NDCG"], stored.metrics["new_NDCG"]) == (0.1235, 0.5)
    assert stored.tags["score"] == "NDCG@10 0.1235, new users 0.5000 (validation)"
    assert "new_NDCG" in client.get_experiment(number).tags[VIEW_TAG]


def test_a_duration_is_the_time_worked(config, client, tmp_path, monkeypatch):
    with start_run(config, "a", folder=tmp_path, began=time.time() - 100) as run:
        run.show(score="my own")
        run.metrics({"test_rmse": 1})
    tomorrow = time.time() + 86_400
    monkeypatch.setattr("sparsefed.tracking.journal.time", SimpleNamespace(time=lambda: tomorrow))
    with start_run(config, "a", folder=tmp_path, began=tomorrow - 50):
        pass
    stored = client.get_run(run.id)
    assert (stored.info.end_time - stored.info.start_time) / 1000 == pytest.approx(150, abs=20)
    assert stored.data.tags["score"] == "my own"


def test_an_error_fails_the_run_and_a_refused_metric_blocks_nothing(config, client):
    with pytest.raises(ZeroDivisionError), start_run(config, "failing") as run:
        run.metrics({"no*such&name": 1.0})
        run.params({"after": 1})
        raise ZeroDivisionError
    stored = client.get_run(run.id)
    assert (stored.info.status, stored.data.params) == ("FAILED", {"after": "1"})


def test_text_in_mlflow_cannot_become_a_formula(config, client):
    with start_run(config, "=name") as run:
        run.params({"file": "=cmd()", "id": "007", "number": -1.5})
    stored = client.get_run(run.id)
    assert stored.info.run_name == "'=name"
    assert stored.data.params == {"file": "'=cmd()", "id": "007", "number": "-1.5"}


@pytest.mark.parametrize(
    ("source", "keys", "name"),
    [
        ("paper-epinions", {}, "paper-epinions: ins"),
        ("paper-epinions", {"model.kind": "mf"}, "paper-epinions: plain MF"),
        ("demo", {"model.kind": "mf", "model.biases": True}, "demo: biased MF"),
        ("demo", {"privacy.release": "private", "privacy.epsilon": 1}, "demo: tallies"),
        ("demo", {"tracking.run_name": "Monday"}, "Monday"),
        ({}, {"data.dir": "/secret/shop"}, "shop: prepared"),
        ({}, {"data.dir": ".", "data.ratings": "SQL: SELECT * FROM 'a/b.csv'"}, "query: prepared"),
    ],
)
def test_a_run_is_named_for_its_config_and_its_model(source, keys, name):
    assert run_name(load_config(source, keys)) == name
