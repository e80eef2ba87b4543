"""Comparing today's results with those that a release wrote into its expected.json."""

import json
from pathlib import Path

import pytest

import sparsefed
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


def seal_afresh(series_folder):
    """Make copied records of 6c75b36 look as they would where that release had left them.

    Each knows its seal by the file's change time, which no copy keeps.
    """
    for path in Path(series_folder).glob("*/record.json"):
        record = json.loads(path.read_text())
        record["sealed_at"] = path.with_name(record["seal"]).stat().st_ctime_ns
        path.write_text(json.dumps(record))
