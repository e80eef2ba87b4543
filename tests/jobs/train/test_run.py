import json
import shutil
from pathlib import Path

import pytest

from sparsefed import ConfigError, DataError, InputError, PeerError, load_config, train
from sparsefed.config.load import dump_config, flatten
from sparsefed.config.model import LATER_SWITCHES
from sparsefed.files import locked
from sparsefed.runs.checkpoint import Checkpoint
from sparsefed.runs.result import Result
from tests.support.runs import command, fail_after_epoch, small_config, stored_arrays

PRIVATE = {"privacy.release": "private", "privacy.epsilon": 4}


@pytest.fixture
def alone(tmp_path):
    """A config that needs no social party, for what does not depend on one."""
    return small_config(tmp_path / "data", {"model.kind": "mf"})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "a run"


def interrupt(config, out, monkeypatch, epoch=3, error=KeyboardInterrupt):
    fail_after_epoch(monkeypatch, epoch, error())
    with pytest.raises(error) as raised:
        train(config, out)
    return raised.value


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_secure_run_writes_its_folder_and_its_result(tmp_path, out):
    config = small_config(tmp_path)
    ran = command("train", tmp_path / "config.yaml", "--out", out, "--json")
    result = json.loads((out / "result.json").read_text())
    assert json.loads(ran.stdout) == result
    assert (result["format"], result["mlflow_run_id"]) == (1, "")
    assert result["data"] == {"users": 40, "items": 25, "ratings": 400}
    assert 0 < result["metrics"]["test_mae"] < result["metrics"]["test_rmse"] < 2
    cost = result["cost"]
    assert cost["epochs"] == cost["products"] == 6
    assert 0 < result["baselines"]["biases_rmse"] < 2 > result["baselines"]["mean_rmse"] > 0
    assert (result["privacy"]["release"], result["privacy"]["epsilon"]) == ("exact", None)
    assert 0 < cost["secure_seconds"] < cost["seconds"]
    assert 0 < cost["setup_bytes"] < cost["total_bytes"]
    assert cost["total_bytes"] == cost["sent_bytes"] + cost["received_bytes"]
    assert load_config(out / "config.yaml") == config
    assert (out / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_resume_carries_costs_notices_changed_links_and_gives_the_unbroken_model(
    tmp_path, out, monkeypatch
):
    config = small_config(tmp_path / "data", {"protocol.name": "plain"})
    unbroken = train(config, tmp_path / "unbroken")
    error = interrupt(config, out, monkeypatch, epoch=4, error=PeerError)
    assert "--resume" in error.__notes__[0]
    spent = json.loads((out / "run.json").read_text())["cost"]["total_bytes"]

    moved = shutil.copytree(tmp_path / "data", tmp_path / "moved")
    with (tmp_path / "data/links.csv").open("a") as links:
        links.write("u0,u1\n")
    with pytest.raises(DataError, match=r"data\.links"):
        train(config, out, resume=True)
    operational = {"data.dir": str(moved), "peer.timeout": 99, "compute.memory_limit": "3GB"}
    resumed = train(load_config(config, operational), out, resume=True)
    assert stored_arrays(out) == stored_arrays(unbroken.folder)
    assert resumed.metrics == unbroken.metrics
    assert resumed.cost["total_bytes"] > max(spent, unbroken.cost["total_bytes"])


@pytest.mark.parametrize("epoch", [0, 3])
def test_an_interrupt_inside_a_step_keeps_the_last_whole_epoch(alone, out, monkeypatch, epoch):
    interrupt(alone, out, monkeypatch, epoch)
    assert (out / "checkpoint.npz").exists() == (epoch > 0)
    assert not epoch or Checkpoint.load(out / "checkpoint.npz").epoch == epoch
    train(alone, out, resume=True)
    assert stored_arrays(out) == stored_arrays(train(alone, out.with_name("whole")).folder)


def test_a_finished_run_goes_on_with_more_epochs(alone, out):
    longer = load_config(alone, ["train.epochs=9"])
    first = train(alone, out)
    assert train(alone, out, resume=True) == first
    assert train(longer, out, resume=True).cost["epochs"] == 9
    whole = train(longer, out.with_name("whole")).folder
    assert stored_arrays(out) == stored_arrays(whole)
    with pytest.raises(ConfigError, match=r"train\.epochs is 6, and 9 have"):
        train(alone, out, resume=True)


def test_changed_settings_and_ratings_are_refused_by_name(alone, out, monkeypatch):
    interrupt(alone, out, monkeypatch)
    before = contents(out)
    for change in ("seed=1", "model.factors=4", "split.test=0.3", "train.learning_rate=0.1"):
        with pytest.raises(ConfigError, match=change.replace("=", " was .* and is now ")):
            train(load_config(alone, [change]), out, resume=True)
    with Path(alone.data.dir, "ratings.csv").open("a") as ratings:
        ratings.write("u0,new,3\n")
    with pytest.raises(DataError, match=r"data\.ratings \(ratings\.csv\)"):
        train(alone, out, resume=True)
    assert contents(out) == before


def test_no_work_is_overwritten(alone, out, monkeypatch):
    interrupt(alone, out, monkeypatch)
    with pytest.raises(InputError, match="unfinished run"):
        train(alone, out)
    train(alone, out, resume=True)
    before = contents(out)
    with pytest.raises(InputError, match="a finished run"):
        train(alone, out)
    assert contents(out) == before
    with pytest.raises(InputError, match=r"overwrite its config\.yaml"):
        train(alone, alone.data.dir)
    with pytest.raises(InputError, match="Cannot make the folder"):
        train(alone, out / "result.json")


def test_an_attempt_that_did_no_work_can_be_started_again(alone, out, monkeypatch):
    interrupt(alone, out, monkeypatch, epoch=0)
    assert train(load_config(alone, ["seed=5"]), out).cost["epochs"] == 6


def test_a_missing_links_file_leaves_no_folder(tmp_path, out):
    with pytest.raises(DataError, match=r"absent\.csv"):
        train(small_config(tmp_path, {"data.links": "absent.csv"}), out)
    assert not out.exists()


def test_two_runs_cannot_share_a_folder(alone, out):
    out.mkdir()
    with locked(out), pytest.raises(InputError, match="Another sparsefed process"):
        train(alone, out, resume=True)


def test_without_out_each_run_gets_a_folder_and_resume_takes_the_newest(
    alone, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    first = train(alone)
    interrupt(alone, None, monkeypatch)
    second = train(alone, resume=True)
    assert set(Path("runs").iterdir()) == {first.folder, second.folder}
    assert first.folder != second.folder


def test_a_private_release_is_stored_at_once_and_never_asked_for_again(tmp_path, out, monkeypatch):
    config = small_config(tmp_path / "data", PRIVATE)
    interrupt(config, out, monkeypatch, epoch=0)
    release = (out / "tallies.npz").read_bytes()
    monkeypatch.delattr("sparsefed.party.rating.series.line.SeriesLine.ask")
    resumed = train(config, out, resume=True)
    assert (out / "tallies.npz").read_bytes() == release
    assert resumed.cost["total_bytes"] > 0

    again = train(load_config(config, {"privacy.reuse": str(out)}), tmp_path / "again")
    assert again.cost["total_bytes"] == 0
    assert stored_arrays(again.folder) == stored_arrays(out)
    (out / "tallies.npz").unlink()
    shutil.rmtree(out / "series")
    with pytest.raises(DataError, match=r"tallies\.npz"):
        train(load_config(config, ["train.epochs=9"]), out, resume=True)


@pytest.mark.parametrize("name", ["run.json", "checkpoint.npz", "tracking.jsonl"])
def test_a_damaged_file_is_refused_by_name(alone, out, monkeypatch, name):
    interrupt(alone, out, monkeypatch)
    (out / name).write_bytes(b"[]\n")
    with pytest.raises(DataError, match=name):
        train(alone, out, resume=True)


@pytest.mark.parametrize("name", ["run.json", "result.json", "tracking.jsonl"])
def test_a_newer_format_is_refused(alone, out, name):
    train(alone, out)
    (out / name).write_text((out / name).read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(DataError, match="Upgrade"):
        train(alone, out, resume=True)


def test_a_resume_keeps_the_settings_that_the_run_chose_or_was_too_old_for(tmp_path, out):
    small_config(tmp_path)
    keys = {"data.dir": str(tmp_path), "model.kind": "mf", "tracking.uri": None, "train.epochs": 2}
    train(load_config({}, keys | {"model.beta": 0.37}), out)
    stored = (out / "config.yaml").read_text()
    (out / "config.yaml").write_text(stored.replace("  refresh: 1\n", ""))
    train(load_config({}, keys | {"train.epochs": 3, "train.refresh": 5}), out, resume=True)
    resumed = load_config(out / "config.yaml")
    assert (resumed.model.beta, resumed.train.refresh, resumed.train.epochs) == (0.37, 1, 3)
    with pytest.raises(ConfigError, match=r"train\.refresh was 1 and is now 5"):
        train(load_config({}, keys | {"train.epochs": 4, "train.refresh": 5}), out, resume=True)


def test_a_run_from_before_a_switch_keeps_it_off_through_every_resume(tmp_path, out):
    small_config(tmp_path)
    keys = {"data.dir": str(tmp_path), "model.kind": "mf", "tracking.uri": None}
    train(load_config({}, keys | dict.fromkeys(LATER_SWITCHES, False) | {"train.epochs": 2}), out)
    stored = (out / "config.yaml").read_text()
    for key in LATER_SWITCHES:
        stored = stored.replace(f"  {key.split('.')[1]}: false\n", "")
    (out / "config.yaml").write_text(stored)
    for epochs in (3, 4):
        train(load_config({}, keys | {"train.epochs": epochs}), out, resume=True)
        resumed = flatten(load_config(out / "config.yaml"))
        assert not any(resumed[key] for key in LATER_SWITCHES)


def test_an_older_run_that_had_not_chosen_yet_chooses_as_it_would_have(tmp_path, out, monkeypatch):
    small_config(tmp_path)
    keys = {"data.dir": str(tmp_path), "model.kind": "mf", "tracking.uri": None, "train.epochs": 2}
    interrupt(load_config({}, keys), out, monkeypatch, epoch=0)
    unchosen = dump_config(load_config({}, keys))
    for key in LATER_SWITCHES:
        unchosen = unchosen.replace(f"  {key.split('.')[1]}: true\n", "")
    (out / "config.yaml").write_text(unchosen)
    train(load_config({}, keys), out, resume=True)
    resumed = load_config(out / "config.yaml")
    assert (resumed.train.optimizer, resumed.train.learning_rate) == ("adam", 0.01)
    assert (resumed.model.factors, resumed.model.biases, resumed.model.blend) == (20, False, False)


@pytest.mark.parametrize("keys", [{}, {"model.feedback": "implicit", "data.min_rating": 1}])
def test_the_demo_ends_without_advice(out, caplog, keys):
    train(load_config("demo", keys | {"model.kind": "mf", "tracking.uri": None}), out)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_the_summary_answers_how_good_against_what_and_at_what_price(tmp_path, out):
    small_config(tmp_path, {"model.kind": "mf"})
    ran = command("train", tmp_path / "config.yaml", "--out", out)
    result = Result.load(out)
    for figure in (result.metrics["test_rmse"], *result.baselines.values()):
        assert f"{figure:.4f}" in ran.stdout
    assert "NDCG" not in ran.stdout and "sparsefed predict" in ran.stdout


def test_keys_without_purpose_are_accepted_and_say_so_once(tmp_path, out, caplog):
    idle = {"privacy.delta": 1e-5, "privacy.unit": "directed", "model.release_factors": 3}
    train(small_config(tmp_path, PRIVATE | idle | {"protocol.name": "ins"}), out)
    for key in (*idle, "protocol.name"):
        assert caplog.text.count(f"{key} has no effect") == 1


def write_consent(folder, users):
    (folder / "consent.txt").write_text("user\n" + "".join(f"u{user}\n" for user in users))
    return {"data.consent": "consent.txt"}


def test_a_resume_notices_a_changed_consent_list_by_name(tmp_path, out, monkeypatch):
    config = small_config(tmp_path, {"protocol.name": "plain"} | write_consent(tmp_path, range(30)))
    interrupt(config, out, monkeypatch)
    write_consent(tmp_path, range(1, 31))
    for changed in (config, load_config(config, {"data.consent": None})):
        with pytest.raises(DataError, match=r"users in data\.consent have changed"):
            train(changed, out, resume=True)
    write_consent(tmp_path, [99, *reversed(range(30))])  # the same users of ours
    model = train(config, out, resume=True).load_model()
    assert not model.falls_back(["u35"])[0]


def test_a_private_resume_keeps_its_tallies_and_says_how_to_apply_a_new_list(
    tmp_path, out, monkeypatch, caplog
):
    config = small_config(tmp_path, PRIVATE | write_consent(tmp_path, range(30)))
    interrupt(config, out, monkeypatch)
    write_consent(tmp_path, range(29))
    train(config, out, resume=True)
    assert f"train again with privacy.reuse={out}" in caplog.text


@pytest.mark.parametrize("protocol, path", [("sen", "gmp"), ("plain", None)])
def test_the_result_says_how_paillier_values_were_computed(
    tmp_path, out, monkeypatch, protocol, path
):
    monkeypatch.setattr("sparsefed.crypto.paillier.path.paillier_path", lambda: "gmp")
    keys = {"protocol.name": protocol, "protocol.insecure_test_paillier_bits": 512}
    train(small_config(tmp_path, keys | {"train.epochs": 1}), out)
    assert Result.load(out).paillier_path == path


def test_a_private_run_reports_its_voting_friends(tmp_path, out):
    small_config(tmp_path, {"privacy.release": "private", "privacy.epsilon": 20})
    (tmp_path / "links.csv").write_text(
        "user,friend\n" + "".join(f"u{n},u{n + 1}\n" for n in range(4))
    )
    ran = command("train", tmp_path / "config.yaml", "--out", out)
    assert Result.load(out).privacy["voting_friends"] == pytest.approx(8 / 5, abs=0.25)
    assert "voting friends for each user" in ran.stdout


def test_a_resume_from_a_query_notices_changed_rows_and_not_their_order(tmp_path, out, monkeypatch):
    def querying(ending):
        query = f"sql: SELECT * FROM 'ratings.csv' {ending}"
        return small_config(tmp_path, {"model.kind": "mf", "data.ratings": query})

    interrupt(querying("ORDER BY item"), out, monkeypatch)
    with pytest.raises(DataError, match="ratings data has changed"):
        train(querying("ORDER BY item LIMIT 399"), out, resume=True)
    train(querying("ORDER BY rating DESC, user DESC"), out, resume=True)
    assert stored_arrays(out) == stored_arrays(train(querying(""), tmp_path / "whole").folder)


def test_train_and_check_warn_of_implausible_ratings(tmp_path, out):
    small_config(tmp_path, {"model.kind": "mf", "train.epochs": 1})
    with (tmp_path / "ratings.csv").open("a") as ratings:
        ratings.writelines(f"guest,i{item},3\n" for item in range(2000))
    for job in (["check"], ["train", "--out", out]):
        assert "guest" in command(*job, tmp_path / "config.yaml").stderr
