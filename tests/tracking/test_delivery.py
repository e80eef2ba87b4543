import json
import math
import os
import shlex
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from sparsefed import load_config, load_model
from sparsefed.config.redaction import public_uri, without_credentials
from sparsefed.tracking.delivery import starting_mlflow_early
from sparsefed.tracking.mlflow_store import open_client
from sparsefed.tracking.run import start_run
from tests.support.runs import command, small_config
from tests.support.tracking import advised, as_mlflow_2, load_pyfunc, models_of, steps

PASSWORD = "hunter2secret"
LOGINS = []


@pytest.fixture(params=["refuses", "hangs", "fails"])
def broken_uri(request, monkeypatch):
    """A tracking server on loopback that is of no use, behind a URI with credentials."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    class Failing(BaseHTTPRequestHandler):
        def do_GET(self):
            LOGINS.append(self.headers["Authorization"])
            self.send_error(403, f"wrong password {PASSWORD}")

        def log_message(self, *_):
            pass

    with socket.socket() as unused, HTTPServer(("127.0.0.1", 0), Failing) as server:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1] if request.param == "refuses" else server.server_port
        if request.param == "fails":
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://analyst:{PASSWORD}@127.0.0.1:{port}"
        if request.param == "fails":
            server.shutdown()


def test_a_broken_server_loses_nothing_and_leaks_nothing(tmp_path, broken_uri, uri, client):
    small_config(tmp_path, {"model.kind": "mf", "tracking.timeout": 0.3})
    out = tmp_path / "run"
    ran = command("train", tmp_path / "config.yaml", f"tracking.uri={broken_uri}", "--out", out)
    assert ran.exit_code == 0
    assert f"sparsefed sync {out}" in ran.stderr
    assert json.loads((out / "result.json").read_text())["mlflow_run_id"] == ""
    files = [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    for text in (ran.output.encode(), *files):
        assert PASSWORD.encode() not in text
        assert b"analyst" not in text

    run_id = command("sync", out, "--uri", uri).stdout.strip()
    assert command("sync", out, "--uri", uri).stdout.strip() == run_id
    assert json.loads((out / "result.json").read_text())["mlflow_run_id"] == run_id
    assert steps(client, run_id, "epoch_train_rmse") == [1, 2, 3, 4, 5, 6]
    assert len(client.get_run(run_id).outputs.model_outputs) == 1
    assert PASSWORD not in str(client.get_run(run_id).data.params)


def test_a_job_without_a_folder_is_sent_by_the_command_in_the_warning(
    tmp_path, monkeypatch, caplog, uri, client
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mlflow.db").write_text("not a database")
    config = load_config({"tracking": {"experiment": "sent later"}})
    with start_run(config, "outer") as outer, start_run(config, "inner", outer) as inner:
        (tmp_path / "table.csv").write_text("a\n")
        inner.artifact(tmp_path / "table.csv")
        (tmp_path / "table.csv").unlink()
    assert command("sync", *(tmp_path / "runs").iterdir()).exit_code == 1

    advice = shlex.split(caplog.text.split("`sparsefed ")[1].partition("`")[0])
    outer_id = command(*advice, "--uri", uri).stdout.strip()
    experiment = client.get_experiment_by_name("sent later").experiment_id
    [child] = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{outer_id}'")
    assert [file.path for file in client.list_artifacts(child.info.run_id)] == ["table.csv"]


@pytest.mark.parametrize("broken_uri", ["fails"], indirect=True)
def test_credentials_in_the_variable_are_used_and_never_shown(tmp_path, monkeypatch, broken_uri):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", broken_uri)
    small_config(tmp_path)
    ran = command("train", "demo", f"data.dir={tmp_path}", "model.kind=mf", "--out", tmp_path / "a")
    [advice] = [words for words in advised(ran.stderr) if "sync" in words]
    again = command(*advice[1:])
    assert "403" in again.stderr
    assert len(set(LOGINS[-2:])) == 1  # the hidden part of the advised URI came from the variable
    files = [path.read_text("latin-1") for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(PASSWORD in text for text in (ran.output, again.output, *files))


@pytest.mark.parametrize("path", ["file:{}/mlruns", "file://{}/mlruns", "mlruns", "mlflow.db"])
def test_the_advice_for_a_folder_of_files_works(tmp_path, monkeypatch, caplog, path):
    monkeypatch.chdir(tmp_path)
    with start_run(load_config({"tracking.uri": path.format(tmp_path)}), "a", folder=tmp_path):
        pass
    if not caplog.text:
        pytest.skip("this MLflow still has its file store")
    run_id = command(*advised(caplog.text)[0][1:]).stdout.strip()
    assert open_client(f"sqlite:///{tmp_path}/mlflow.db").get_run(run_id).info.run_name == "a"


@pytest.mark.parametrize("midway", [False, True])
def test_the_advice_for_a_deleted_experiment_works(tmp_path, caplog, uri, client, midway):
    from click.testing import CliRunner
    from mlflow.cli import cli

    name = f"deleted {midway}"
    number = client.create_experiment(name, tmp_path.as_uri())
    config = load_config({"tracking": {"uri": uri, "experiment": name}})
    if not midway:
        client.delete_experiment(number)
    with start_run(config, "a", folder=tmp_path) as run:
        if run.id:
            client.delete_experiment(number)
        run.params({"late": 1})
    elsewhere, (setting, _, *restore), again = advised(caplog.text)
    assert client.get_run(command(*elsewhere[1:]).stdout.strip()).info.experiment_id != number
    assert CliRunner().invoke(cli, restore, env=dict([setting.split("=", 1)])).exit_code == 0
    stored = client.get_run(command(*again[1:]).stdout.strip())
    assert (stored.info.experiment_id, stored.data.params) == (number, {"late": "1"})


def test_another_process_sends_a_run_and_this_one_never_imports_mlflow(tmp_path, uri, client):
    script = (
        "import sys\n"
        "from sparsefed import load_config\n"
        "from sparsefed.tracking.delivery import starting_mlflow_early\n"
        "from sparsefed.tracking.run import start_run\n"
        "config = load_config({'tracking.uri': sys.argv[1]})\n"
        "with starting_mlflow_early(config.tracking), start_run(config, 'apart') as run:\n"
        "    run.params({f'key{i}': 'é' * 4000 for i in range(50)})\n"
        "print(run.id, 'mlflow' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, uri], cwd=tmp_path, text=True)
    run_id, imported = printed.split()
    stored = client.get_run(run_id)
    assert (imported, stored.info.status, len(stored.data.params)) == ("False", "FINISHED", 50)


def test_a_run_arrives_though_that_process_dies(config, client, monkeypatch):
    with ExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, "mlflow")
            patch.setattr(sys, "executable", shutil.which("false"))
            stack.enter_context(starting_mlflow_early(config.tracking))
        run = stack.enter_context(start_run(config, "orphan"))
    assert client.get_run(run.id).info.status == "FINISHED"


@pytest.mark.parametrize(
    ("secret", "public"),
    [
        ("https://me:p4ss@host:5000/mlflow", "https://***@host:5000/mlflow"),
        ("https://p4ss@host", "https://***@host"),
        ("postgresql://me:x/y@p4ss#@host/db", "postgresql://***@host/db"),
        ("postgresql://me:p4ss?x@host/db", "postgresql://***"),
        ("mysql+pymysql://host/db?password=p4ss", "mysql+pymysql://host/db?***"),
        ("mysql://host/db?password=a@p4ss", "mysql://***"),
        ("sqlite:////home/me@work/mlflow.db", "sqlite:////home/me@work/mlflow.db"),
    ],
)
def test_credentials_are_hidden(secret, public):
    assert public_uri(secret) == public
    assert "p4ss" not in without_credentials(f"cannot reach {secret}", secret)


def finished_with_scores(server, folder):
    result = json.loads((folder / "result.json").read_text())
    run = open_client(server.uri).get_run(result["mlflow_run_id"])
    assert run.info.status == "FINISHED"
    assert run.data.metrics["test_rmse"] == result["metrics"]["test_rmse"]
    return run.info.run_id


def test_mlflow_2_gets_the_scores_and_the_model_as_an_artifact(server, untracked, monkeypatch):
    server.refusal = as_mlflow_2
    synced = command("sync", untracked, "--uri", server.uri)
    assert (synced.exit_code, synced.stderr) == (0, "")
    model = load_pyfunc(server.uri, finished_with_scores(server, untracked), monkeypatch)
    pairs = pd.DataFrame({"user": ["u3"], "item": ["i1"]})
    assert model.predict(pairs) == load_model(untracked).predict(pairs.user, pairs.item)


@pytest.mark.parametrize(("status", "exit_code"), [(413, 0), (500, 1)])
def test_a_refused_upload_costs_nothing_else(server, untracked, monkeypatch, status, exit_code):
    monkeypatch.setattr("sparsefed.tracking.delivery.QUICK_RETRY_SECONDS", math.inf)
    server.refusal = lambda method, path: method == "PUT" and path.endswith(".zip") and status
    client = open_client(server.uri)
    for _ in range(2):
        synced = command("sync", untracked, "--uri", server.uri)
        assert synced.exit_code == exit_code
        assert "did not take model," in synced.stderr and str(status) in synced.stderr
    run_id = finished_with_scores(server, untracked)
    assert len(client.list_artifacts(run_id)) == 3
    assert not models_of(client, run_id)

    server.refusal = lambda method, path: None
    assert command(*advised(synced.stderr)[0][1:]).stderr == ""
    assert [model.status for model in models_of(client, run_id)] == ["READY"]


def test_retries_share_one_model_where_it_cannot_be_deleted(server, untracked):
    server.refusal = lambda method, path: method in ("PUT", "DELETE") and 403
    for _ in range(2):
        run_id = command("sync", untracked, "--uri", server.uri).stdout.strip()
    assert [model.status for model in models_of(open_client(server.uri), run_id)] == ["FAILED"]


def test_an_upload_that_hangs_holds_up_no_score(server, tmp_path, caplog):
    over = threading.Event()
    server.refusal = lambda method, path: method == "PUT" and over.wait(60) and 413
    config = load_config({"tracking": {"uri": server.uri, "timeout": 2}})
    with start_run(config, "hanging", folder=tmp_path) as run:
        run.config(config)
        run.metrics({"test_rmse": 1})
    stored = open_client(server.uri).get_run(run.id)
    over.set()
    assert (stored.info.status, stored.data.metrics["test_rmse"]) == ("FINISHED", 1)
    assert "config.yaml, though it has the run's scores (no answer)" in caplog.text


def test_a_server_error_is_named_and_a_short_one_is_sat_out(server, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("sparsefed.tracking.delivery.QUICK_RETRY_SECONDS", 0.05)
    server.refusal = lambda method, path: 500
    config = load_config({"tracking": {"uri": server.uri, "timeout": 1}})
    with start_run(config, "failing", folder=tmp_path):
        pass
    assert "500" in caplog.text.partition("(")[2] and "no answer" not in caplog.text
    statuses = iter([503, 503])
    server.refusal = lambda method, path: next(statuses, None)
    assert command("sync", tmp_path, "--uri", server.uri).exit_code == 0
    assert "MLFLOW_HTTP_REQUEST_MAX_RETRIES" not in os.environ
