"""What the released code stored opens, predicts the same, resumes, and goes on at no new charge.

make.py wrote stored/ with that code. If a test here fails, mend the product and not the files.
"""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import sparsefed
from sparsefed.tracking.mlflow_store import import_mlflow
from sparsefed.transport.certificates import write_trial_set
from tests.released.checks import QUIET, READ, assert_predicts, assert_trains_to, seal_afresh
from tests.support.parties import Service, tls_keys
from tests.support.runs import command

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())
WELCOMED, PENDING, NEW = ["u130", "u131"], ["u132", "u133"], ["u134", "u135"]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@contextmanager
def serving_the_stored_series(keys=None):
    """Yield the overrides that reach an upgraded `serve`, and see afterwards that none paid."""
    here = Path.cwd()
    seal_afresh("spending.json.series")
    write_trial_set(here / "certs")
    (here / "service").mkdir()
    social = {"data.dir": here, "policy.ledger": here / "spending.json"}
    social |= {"policy.epsilon_budget": 20, "policy.max_members": 256} | (keys or {})
    with Service(here / "service", here / "certs", social) as service:
        peer = {"peer.address": f"localhost:{service.port}"} | tls_keys(service.certs, "rating")
        yield [f"{key}={value}" for key, value in peer.items()]
    peers = json.loads(command("ledger", "social.yaml", "--json").stdout)["peers"]
    assert {name: peer["epsilon_spent"] for name, peer in peers.items()} == {"CN=rating": 12}


def assert_served_by_friends(run, users):
    """Even users have even friends, who like the even items."""
    model = sparsefed.load_model(run)
    assert not model.falls_back(users).any()
    assert all(int(u[1:]) % 2 == int(item[1:]) % 2 for u, _, item, _ in model.recommend(users, 3))


def assert_goes_on(run, peer=()):
    """New users are welcomed, and a later day's training keeps them and the earlier ones."""
    done = sparsefed.welcome(run, [*WELCOMED, *NEW], peer)
    assert (done.added, done.known) == (len(NEW), len(WELCOMED))
    assert_served_by_friends(run, [*WELCOMED, *NEW])
    later = ["data.ratings=later-ratings.csv", f"privacy.reuse={run}", *QUIET, *peer]
    result = sparsefed.train(sparsefed.load_config("private.yaml", later), f"after-{run}")
    assert (result.privacy["epsilon"], result.privacy["epsilon_charged"]) == (4, 0)
    assert result.cost["total_bytes"] > 0
    assert_served_by_friends(result.folder, [*WELCOMED, *NEW])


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
    expected, model = EXPECTED["mlflow-model"], import_mlflow().pyfunc.load_model("mlflow-model")
    pairs = pd.DataFrame({"user": expected["users"], "item": expected["items"]})
    assert list(model.predict(pairs)) == pytest.approx(expected["predictions"], abs=READ)
    lists = model.predict(pairs[["user"]], {"n": 3})["items"]
    assert [item for items in lists for item in items] == expected["lists"]
