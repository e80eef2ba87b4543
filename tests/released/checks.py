"""Comparing today's results with those that a release wrote into its expected.json."""

import json

import pandas as pd
import pytest

import sparsefed
from sparsefed.tracking.mlflow_store import import_mlflow
from tests.support.runs import command

QUIET = ("tracking.uri=null", "compute.workers=1")
# Another CPU rounds differently, and training carries that on. A changed default moves far more.
READ, TRAINED = 1e-5, 1e-3


def assert_predicts(folder, expected, tolerance):
    model = sparsefed.load_model(folder)
    predictions = model.predict(expected["users"], expected["items"])
    assert predictions.tolist() == pytest.approx(expected["predictions"], abs=tolerance)
    assert [item for _, _, item, _ in model.recommend(expected["users"], n=3)] == expected["lists"]


def assert_trains_to(expected, config, folder, *arguments):
    done = command("train", config, "--out", folder, "--json", *QUIET, *arguments)
    assert done.exit_code == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["best_epoch"] == expected["best_epoch"]
    assert result["cost"]["epochs"] == expected["epochs"]
    metrics = {name: result["metrics"][name] for name in expected["metrics"]}
    assert metrics == pytest.approx(expected["metrics"], abs=TRAINED)
    assert_predicts(folder, expected, TRAINED)


def assert_mlflow_model_answers(expected):
    model = import_mlflow().pyfunc.load_model("mlflow-model")
    pairs = pd.DataFrame({"user": expected["users"], "item": expected["items"]})
    assert list(model.predict(pairs)) == pytest.approx(expected["predictions"], abs=READ)
    lists = model.predict(pairs[["user"]], {"n": 3})["items"]
    assert [item for items in lists for item in items] == expected["lists"]
