"""What the released code stored opens, predicts the same, resumes, and goes on at no new charge.

make.py wrote stored/ with that code. If a test here fails, mend the product and not the files.
"""

import json
import shutil
from pathlib import Path

import pytest

import sparsefed
from tests.released.checks import (
    READ,
    assert_mlflow_model_answers,
    assert_predicts,
    assert_trains_to,
)
from tests.released.series import NEW, PENDING, assert_goes_on, serving_the_stored_series

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def test_every_finished_run_predicts_the_same():
    runs = sorted(path.parent.name for path in Path().glob("*/result.json"))
    assert len(runs) == 6
    for run in runs:
        assert_predicts(run, EXPECTED[run], READ)


@pytest.mark.parametrize("name", ["implicit", "private"])
def test_a_finished_run_stays_finished_and_can_train_further(name):
    folder, config = f"{name}-finished", f"{name}.yaml"
    assert_trains_to(EXPECTED[folder], config, folder, "--resume")
    assert_trains_to(EXPECTED[f"{name}-longer"], config, folder, "--resume", "train.epochs=16")


@pytest.mark.parametrize("name", ["explicit", "unbiased", "implicit", "private"])
def test_an_interrupted_run_resumes_with_the_command_that_began_it(name):
    if name == "private":
        Path("links.csv").unlink()  # so the stored tallies have to do
    folder = f"{name}-interrupted"
    assert_trains_to(EXPECTED[folder], f"{name}.yaml", folder, "--resume")


def test_a_local_series_goes_on():
    assert_goes_on("private-finished")


def test_served_series_go_on_and_a_pending_batch_gets_its_stored_replies():
    with serving_the_stored_series({"data.members": "members.txt"}) as peer:
        assert_goes_on("served-finished", peer)
        assert sparsefed.welcome("served-pending", PENDING, peer).added == len(PENDING)
        assert_predicts("served-pending", EXPECTED["served-pending-welcomed"], READ)
        assert sparsefed.welcome("served-pending", NEW, peer).added == len(NEW)


def test_a_series_served_without_a_list_of_members_goes_on():
    with serving_the_stored_series() as peer:
        assert_goes_on("served-unlisted", peer)


def test_the_mlflow_model_predicts_and_lists_the_same():
    assert_mlflow_model_answers(EXPECTED["mlflow-model"])
