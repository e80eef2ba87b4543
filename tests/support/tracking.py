"""Helpers for the tests that read an MLflow store."""

import shlex
import sys

from sparsefed.tracking.mlflow_store import import_mlflow


def steps(client, run_id, name):
    return sorted(metric.step for metric in client.get_metric_history(run_id, name))


def load_pyfunc(uri, run_id, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return import_mlflow().pyfunc.load_model(f"runs:/{run_id}/model")


def advised(text):
    """The commands that a message gives, as lists of words."""
    return [shlex.split(quoted) for quoted in text.split("`")[1::2]]


def as_mlflow_2(method, path):
    """A refusal for the ``server`` fixture: MLflow 2 has no logged models."""
    return 404 if "logged-models" in path or path.endswith("runs/outputs") else None


def models_of(client, run_id):
    experiment = client.get_run(run_id).info.experiment_id
    return client.search_logged_models([experiment], f"source_run_id = '{run_id}'")


def curve(client, run, name):
    """A run's metric, by step."""
    points = client.get_metric_history(run.info.run_id, name)
    return {point.step: point.value for point in sorted(points, key=lambda point: point.step)}


def children(client, parent_id):
    """The runs below this one, by name."""
    experiment = client.get_run(parent_id).info.experiment_id
    runs = client.search_runs([experiment], f"tags.`mlflow.parentRunId` = '{parent_id}'")
    return {run.info.run_name: run for run in runs}
