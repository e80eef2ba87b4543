import json
import time

import numpy as np
import pytest

from sparsefed import DataError, LimitError, load_config
from sparsefed.jobs.audit import link_test
from sparsefed.jobs.audit.run import audit
from sparsefed.protocols.tally import noise
from sparsefed.tracking.mlflow_store import open_client
from tests.support.runs import command, small_config

PRIVATE = {"privacy.release": "private", "privacy.epsilon": 4}


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(link_test, "TRIALS", 1000)
    return small_config(tmp_path, {"train.epochs": 20, "train.refresh": 1}, users=200)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model.symmetrize": False},
        {"model.feedback": "implicit", "split.new_users": 0.2},
        {"train.epochs": 90},  # more equations than users
    ],
)
def test_exact_releases_give_the_lists_away_as_epochs_open(config, changes):
    config = load_config(config, changes)
    found = audit(config, users=60)
    first, *_, last = found.curve
    assert (first.opened, last.opened) == (1, config.train.epochs)
    assert first.friend_lists_recovered < 0.3
    assert last.friend_lists_recovered > 0.9
    assert last.links_recovered > 0.9
    assert last.named_links_right > 0.99


def test_the_blends_sums_give_lists_away_with_no_social_term(config):
    blended = {"model.alpha": 0, "model.blend": True, "model.feedback": "implicit"}
    found = audit(load_config(config, blended | {"model.factors": 20}), users=60)
    assert found.epochs_opened == 0 and "products opened" in found.summary()
    assert found.curve[-1].links_recovered > found.curve[0].links_recovered + 0.2


def test_fewer_openings_give_less_away(config):
    every, fewer = (audit(load_config(config, {"train.refresh": k}), users=60) for k in (1, 8))
    assert (fewer.epochs_trained, fewer.epochs_opened, fewer.curve[-1].opened) == (20, 3, 3)
    assert 0 < fewer.curve[-1].links_recovered < every.curve[-1].links_recovered
    assert "a product in 3 of the 20 epochs" in fewer.summary()
    assert "train.refresh" not in every.summary()


def test_a_private_release_holds_and_the_audit_notices_when_its_noise_is_missing(
    config, monkeypatch, caplog
):
    config = load_config(config, PRIVATE | {"privacy.epsilon": 1})
    noisy = audit(config)
    assert noisy.curve[0].friend_lists_recovered < 0.05
    assert 0.5 < noisy.link_tests["calibration"]["accuracy"] < noisy.link_test["accuracy"] < 0.8
    assert "more than privacy.epsilon" not in caplog.text

    monkeypatch.setattr(
        noise, "sample", lambda scales, groups: np.zeros((len(scales), groups), int)
    )
    bare = audit(config).as_dict()["link_test"]
    assert bare["accuracy"] > bare["accuracy_bound"]
    assert bare["detection_rate"] > bare["detection_rate_bound"]
    assert "more than privacy.epsilon" in caplog.text


def test_plain_factorisation_opens_nothing(config):
    found = audit(load_config(config, ["model.kind=mf"])).as_dict()
    assert (found["epochs_opened"], found["friend_lists_recovered"]) == (0, 0)


def test_what_cannot_be_audited_is_refused(config, tmp_path):
    with pytest.raises(LimitError, match=r"compute\.memory_limit"):
        audit(load_config(config, ["compute.memory_limit=100kB"]))
    (tmp_path / "links.csv").write_text("user,friend\nu1,outsider\n")
    with pytest.raises(DataError, match="nothing to audit"):
        audit(config)


def test_the_command_writes_json_a_plot_and_an_mlflow_run(config, tmp_path, monkeypatch):
    moments = []

    def timed(*arguments):
        moments.append(time.time_ns() // 10**6)
        found = audit(*arguments)
        moments.append(time.time_ns() // 10**6)
        return found

    monkeypatch.setattr("sparsefed.jobs.audit.run.audit", timed)
    uri, out = f"sqlite:///{tmp_path}/mlflow.db", tmp_path / "audit"
    arguments = ["audit", tmp_path / "config.yaml", "--users", 30, "--out", out]
    ran = command(*arguments, f"tracking.uri={uri}", "protocol.name=ins", "--json")
    found = json.loads(ran.stdout)
    assert found == json.loads((out / "audit.json").read_text())
    assert found["friend_lists_recovered"] > 0.9
    assert found["protocol_shows_links"]
    assert "where every link is" in ran.stderr
    client = open_client(uri)
    [run] = client.search_runs([client.get_experiment_by_name("sparsefed").experiment_id])
    assert run.info.start_time <= moments[0] < moments[1] <= run.info.end_time + 1
    assert run.inputs.dataset_inputs and run.data.tags["score"].endswith("% of friend lists")
    history = client.get_metric_history(run.info.run_id, "friend_lists_recovered")
    assert sorted(point.step for point in history) == [1, 2, 5, 10, 20]
    assert "audit.png" in {file.path for file in client.list_artifacts(run.info.run_id)}
    assert command(*arguments).exit_code == 2


def test_the_command_sets_a_private_release_beside_its_bound(config, tmp_path):
    private = [f"{key}={value}" for key, value in PRIVATE.items()]
    ran = command("audit", tmp_path / "config.yaml", *private, "--out", tmp_path / "audit")
    assert "epsilon 4 allows 98.2%" in ran.stdout
