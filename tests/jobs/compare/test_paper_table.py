import json
import re

import pytest

from sparsefed import ConfigError, compare, load_config, train
from sparsefed.jobs.compare import plots
from sparsefed.jobs.compare.paper_table import PaperTable, Training
from sparsefed.party.graph import Cost
from sparsefed.tracking.mlflow_store import open_client
from tests.support.communities import PRIVATE, frames, remote_party, settings, write_files
from tests.support.runs import command
from tests.support.tracking import children, curve

EPOCHS = 5
ONE_TRIAL = {"compare.trials": 1, "compare.seeds": 1, "train.epochs": EPOCHS}


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """The demo's command on 40 users, and `train` under `ins` into the same store."""
    folder = tmp_path_factory.mktemp("paper")
    uri = f"sqlite:///{folder}/mlflow.db"
    keys = write_files(folder, 40) | {"tracking.uri": uri, "train.epochs": EPOCHS}
    keys |= {"compute.workers": 1, "protocol.insecure_test_paillier_bits": 1024}
    overrides = [f"{key}={value}" for key, value in keys.items()]
    drawn, save = [], plots.save
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            plots, "save", lambda figure, path: drawn.append(figure) or save(figure, path)
        )
        listed = "compare.protocols=[ins,sen]"
        ran = command("compare", "paper-demo", *overrides, listed, "--out", folder / "out")
    assert ran.exit_code == 0, ran.stderr
    report = json.loads((folder / "out" / "compare.json").read_text())
    trained = train(load_config("paper-demo", overrides), folder / "run")
    return ran, report, open_client(uri), trained, drawn[-1]


def test_each_protocol_gives_the_clear_model_beside_plain_mf(compared):
    ran, report, _, trained, _ = compared
    rmse = trained.metrics["test_rmse"]
    plain = next(row for row in report["rows"] if row["name"] == "plain MF")["mean"]["test_rmse"]
    table = [re.split(r"\s\s+", line) for line in ran.stdout.splitlines()[1:5]]
    assert [line[:3] for line in table] == [
        ["social model, ins", f"{rmse:.4f}", str(EPOCHS)],
        ["social model, sen", f"{rmse:.4f}", str(EPOCHS)],
        ["social model, in the clear", f"{rmse:.4f}", "-"],
        ["plain MF", f"{plain:.4f}", "-"],
    ]
    assert "Plain MF has no graph, no biases and no blend" in ran.stdout.splitlines()[5]
    ins, sen = report["protocols"]
    assert (ins["name"], sen["name"]) == ("ins", "sen")
    assert ins["test_rmse"] == sen["test_rmse"] == ins["clear_test_rmse"] == rmse != plain
    assert ins["total_bytes"] == pytest.approx(trained.cost["total_bytes"], rel=0.02)
    assert sen["setup_bytes"] < ins["setup_bytes"] / 2 and sen["secure_seconds"] > 0


def test_the_estimate_comes_before_any_secure_run_and_is_near_the_traffic(compared):
    ran, report, *_ = compared
    before = ran.stderr.partition("Training the social model")[0]
    assert f"Each protocol will make {EPOCHS} secure products" in before
    for entry in report["protocols"]:
        found = re.search(rf"`{entry['name']}`: about .* s, and ([\d.,]+) (k|M)B", before)
        expected = float(found[1].replace(",", "")) * {"k": 1e3, "M": 1e6}[found[2]]
        assert expected == pytest.approx(entry["total_bytes"], rel=0.5)


def test_a_compared_run_logs_what_a_training_does_under_the_same_names(compared):
    _, report, client, trained, _ = compared
    runs = children(client, report["mlflow_run_id"])
    models = ("ins", "sen", "social model", "shuffled graph", "plain MF", "biased MF")
    assert set(runs) == {f"paper-demo: {model}" for model in models}
    assert client.get_run(report["mlflow_run_id"]).info.run_name == "paper-demo: compare"
    alone, ins = client.get_run(trained.mlflow_run_id), runs["paper-demo: ins"]
    assert alone.info.run_name == ins.info.run_name
    only_alone = alone.data.metrics.keys() - ins.data.metrics.keys()
    others = ("popularity", "memory", "mean_", "biases_", "epsilon")
    assert all(any(word in name for word in others) for name in only_alone)
    for name in ("validation_rmse", "train_rmse", "epoch_validation_rmse", "kept_validation_rmse"):
        assert curve(client, ins, name) == curve(client, alone, name) != {}


def test_each_secure_run_logs_its_own_costs_with_the_set_up_apart(compared):
    _, report, client, trained, _ = compared
    runs = children(client, report["mlflow_run_id"])
    secure = [runs["paper-demo: ins"], runs["paper-demo: sen"]]
    for run, entry in zip(secure, report["protocols"], strict=True):
        for name in ("products", "total_bytes", "setup_bytes", "secure_seconds", "test_rmse"):
            assert run.data.metrics[name] == pytest.approx(entry[name])
    for run in (*secure, client.get_run(trained.mlflow_run_id)):
        sent, received = (curve(client, run, f"epoch_{way}_bytes") for way in ("sent", "received"))
        assert list(sent) == list(range(1, EPOCHS + 1))
        assert sent[1] == pytest.approx(sent[2], rel=0.1)
        assert received[1] == pytest.approx(received[2], rel=0.1)
        counted = sum(sent.values()) + sum(received.values()) + run.data.metrics["setup_bytes"]
        assert counted == pytest.approx(run.data.metrics["total_bytes"], abs=100)
    assert runs["paper-demo: plain MF"].data.metrics["total_bytes"] == 0


def test_the_plot_has_a_curve_for_each_line_and_the_costs(compared):
    _, report, client, _, figure = compared
    curves, seconds, traffic = figure.axes
    drawn = {line.get_label(): list(line.get_ydata()) for line in curves.lines}
    logged = children(client, report["mlflow_run_id"])
    for name in ("ins", "sen", "plain MF"):
        run = logged[f"paper-demo: {name}"]
        assert drawn[name] == list(curve(client, run, "epoch_validation_rmse").values())
    assert "kept epoch" in drawn
    for panel, key, unit in ((seconds, "secure_seconds", 1), (traffic, "total_bytes", 1e6)):
        tops = [bar.get_y() + bar.get_height() for bar in panel.containers[1]]
        assert tops == pytest.approx([entry[key] / unit for entry in report["protocols"]])


def test_a_secure_run_that_differs_from_the_clear_one_is_named():
    def training(protocol, rmse):
        return Training(protocol, {"test_rmse": rmse}, None, [], 1, Cost())

    table = PaperTable(clear=[training("ins", 1.0)], plain_mf=[training("ins", 2.0)])
    table.add_secure(training("ins", 1.0))
    assert "exactly the scores" in table.caption("seed")
    table.add_secure(training("sen", 1.000001))
    assert table.caption("seed").endswith("DIFFER under sen.")


def test_a_remote_party_is_compared_under_its_own_protocol(tmp_path, monkeypatch):
    with remote_party(monkeypatch) as (address, sessions):
        config = settings(ONE_TRIAL, address, {"compare.protocols": ["prepared"]})
        found = compare(config, tmp_path, frames()[0])
    [entry] = found.as_dict()["protocols"]
    assert entry["test_rmse"] == found["social model"].mean("test_rmse")
    assert entry["clear_test_rmse"] is None and "exactly" not in found.table()
    assert len(sessions) == 1


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"compare.protocols": ["ins", "sens"]}, "sens"),
        (PRIVATE, "uses tallies"),
        ({"compare.secure_seeds": 0}, "secure_seeds=0"),
    ],
)
def test_protocols_that_cannot_run_are_refused_at_the_start(tmp_path, keys, message):
    config = settings(ONE_TRIAL, {"compare.protocols": ["ins"]}, keys)
    with pytest.raises(ConfigError, match=rf"compare\.protocols.*{message}"):
        compare(config, tmp_path, frames()[0])


def test_a_remote_party_is_not_asked_for_another_protocol(tmp_path, monkeypatch):
    with remote_party(monkeypatch) as (address, sessions):
        config = settings(ONE_TRIAL, address, {"compare.protocols": ["ins"]})
        with pytest.raises(ConfigError, match=r"Set the key to \[prepared\]"):
            compare(config, tmp_path, frames()[0])
    assert not sessions
