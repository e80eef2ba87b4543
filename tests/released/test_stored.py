"""What the released code stored opens, predicts the same, and resumes to the model it reached.

make.py wrote stored/ with that code. If a test here fails, mend the product and not the files.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import sparsefed
from sparsefed.errors import PeerError
from sparsefed.party.social.ledger import Ledger
from sparsefed.tracking.mlflow_store import import_mlflow
from tests.released.checks import READ, assert_predicts, assert_trains_to

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.parametrize("name", ["exact", "private"])
def test_a_finished_run_predicts_the_same_stays_finished_and_can_go_on(name):
    folder, config = f"{name}-finished", f"{name}.yaml"
    assert_predicts(folder, EXPECTED[folder], READ)
    assert_trains_to(EXPECTED[folder], config, folder, "--resume")
    assert_trains_to(EXPECTED[f"{name}-longer"], config, folder, "--resume", "train.epochs=12")


@pytest.mark.parametrize("config", ["exact.yaml", "private.yaml", "demo"])
def test_an_interrupted_run_resumes_with_the_command_that_began_it(config):
    folder = f"{Path(config).stem}-interrupted"
    if config == "private.yaml":
        Path("links.csv").unlink()  # so the stored release has to do
    assert_trains_to(EXPECTED[folder], config, folder, "--resume")


def test_a_stored_private_release_serves_a_new_run():
    Path("links.csv").unlink()
    config = "private-finished/config.yaml"  # a new run would choose some settings anew
    assert_trains_to(EXPECTED["reuse"], config, "new", "privacy.reuse=private-finished")


def test_the_mlflow_model_predicts_the_same():
    expected = EXPECTED["mlflow-model"]
    pairs = pd.DataFrame({"user": expected["users"], "item": expected["items"]})
    predictions = import_mlflow().pyfunc.load_model("mlflow-model").predict(pairs)
    assert list(predictions) == pytest.approx(expected["predictions"], abs=READ)


def test_the_ledgers_charges_still_count():
    policy = sparsefed.load_config({"policy": {"ledger": "spending.json", "epsilon_budget": 5}})
    ledger = Ledger(policy.policy)
    assert (ledger.spent("CN=shop"), ledger.spent("CN=bank")) == (4.5, 1)
    with pytest.raises(PeerError, match="budget"):
        ledger.charge("CN=shop", 1, "0" * 32)
    ledger.charge("CN=bank", 1, "0" * 32)
    assert (ledger.spent("CN=shop"), ledger.spent("CN=bank")) == (4.5, 2)
