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
from tests.released.series import NEW, PENDING, WELCOMED, assert_goes_on, serving_the_stored_series

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())
WITH_MEMBERS = {"data.members": "members.txt"}
ERASED_ASKER = "u136"


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def test_every_finished_run_predicts_the_same():
    runs = sorted(path.parent.name for path in Path().glob("*/result.json"))
    assert len(runs) == 6
    for run in runs:
        assert_predicts(run, EXPECTED[run], READ)


@pytest.mark.parametrize("folder", ["exact-interrupted", "lists-interrupted", "exact-finished"])
def test_a_run_resumes_with_the_command_that_began_it(folder):
    assert_trains_to(EXPECTED[folder], f"{folder.split('-')[0]}.yaml", folder, "--resume")


def test_a_local_series_goes_on():
    done = sparsefed.welcome("local", [*WELCOMED, *NEW])
    assert (done.added, done.known) == (len(NEW), len(WELCOMED))
    assert_predicts("local", EXPECTED["local"], READ)


def test_a_model_of_ratings_can_do_without_friends():
    model = sparsefed.load_model("local")
    users = model.users.ids.ids
    from_tallies = model.has_friends_list(model.users.ids.rows(users))
    assert from_tallies.sum() > len(WELCOMED)
    assert model.without_friends(users).falls_back(users).tolist() == from_tallies.tolist()


def test_served_series_go_on_with_their_roles_and_a_pending_request_gets_its_replies():
    with serving_the_stored_series(WITH_MEMBERS) as peer:
        assert_goes_on("served-later", peer)
        assert sparsefed.welcome("served-later", [ERASED_ASKER], peer).added == 0
        assert sparsefed.welcome("served-pending", PENDING, peer).added == len(PENDING)
        assert_predicts("served-pending", EXPECTED["served-pending-welcomed"], READ)
        assert sparsefed.welcome("served-pending", NEW, peer).added == len(NEW)


def test_a_series_served_without_a_list_of_members_goes_on():
    with serving_the_stored_series() as peer:
        assert_goes_on("served-unlisted", peer)


def test_the_mlflow_model_predicts_and_lists_the_same():
    assert_mlflow_model_answers(EXPECTED["mlflow-model"])
