import shutil
import zipfile
from dataclasses import replace
from unittest import mock

import pandas as pd
import pytest

from sparsefed import load_config, load_model
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.tracking.mlflow_store import import_mlflow, open_client, sqlite_file
from sparsefed.tracking.model_updates import LoggedModels, log_new_model
from tests.support.runs import command, small_config, small_frames
from tests.support.tracking import as_mlflow_2, load_pyfunc, models_of

ERASED = "erased.customer@example.com"
UNTRACKED = load_config({"tracking.uri": None})


def replace_logged_models(config, run):
    return LoggedModels(config, run, [run]).replace([run], edit=None)


def name_first_user(run, name):
    model = load_model(run)
    users = replace(model.users, ids=Vocabulary([name, *model.users.ids.ids[1:]]))
    replace(model, users=users).save(run / "model")


def files_with_the_user(*folders):
    def content(path):
        if not zipfile.is_zipfile(path):
            return path.read_bytes()
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()))

    files = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return [path for path in files if ERASED.encode() in content(path)]


@pytest.fixture
def run(untracked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name_first_user(untracked, ERASED)
    return untracked


def sync(run, *options):
    return command("sync", run, *options).stdout.strip()


def test_every_version_in_every_store_is_replaced_from_any_folder(run, tmp_path, monkeypatch):
    config, uri = load_config({}), f"sqlite:///{tmp_path}/mlflow.db"
    other = f"sqlite:///{tmp_path}/other/mlflow.db"
    open_client(other).delete_run(sync(run, "--uri", other))
    sync(run, "--experiment", "first")
    run_id, client = sync(run), open_client(uri)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    for _ in range(2):
        log_new_model(config, run)
    _, deleted, oldest = models_of(client, run_id)
    client.delete_logged_model(deleted.model_id)
    assert len(files_with_the_user(tmp_path)) == 6

    name_first_user(run, "someone")
    assert replace_logged_models(config, run) == []
    assert files_with_the_user(tmp_path) == []
    assert not list((tmp_path / "elsewhere").iterdir())
    pairs = pd.DataFrame({"user": ["someone"], "item": ["i1"]})
    expected = load_model(run).predict(pairs.user, pairs.item)
    assert load_pyfunc(uri, run_id, monkeypatch).predict(pairs) == expected
    assert import_mlflow().pyfunc.load_model(oldest.model_uri).predict(pairs) == expected


@pytest.mark.parametrize("refusal", [lambda *_: None, as_mlflow_2], ids=["MLflow 3", "MLflow 2"])
def test_a_server_that_refuses_is_named_and_a_second_try_erases(run, server, refusal):
    server.refusal = refusal
    sync(run, "--uri", server.uri)
    name_first_user(run, "someone")
    for broken in ("POST", "DELETE"):
        server.refusal = lambda method, path, b=broken: (
            403 if method == b else refusal(method, path)
        )
        [problem] = replace_logged_models(UNTRACKED, run)
        assert server.uri in problem and "403" in problem
        assert files_with_the_user(server.files)
    server.refusal = refusal
    models = set(server.files.rglob("model.npz"))
    assert replace_logged_models(UNTRACKED, run) == []
    assert files_with_the_user(server.files) == []
    assert set(server.files.rglob("model.npz")) == models


def test_a_refused_replacement_still_erases(run, server, caplog):
    sync(run, "--uri", server.uri)
    name_first_user(run, "someone")
    server.refusal = lambda method, path: method == "PUT" and 413
    assert replace_logged_models(UNTRACKED, run) == []
    assert files_with_the_user(server.files) == []
    assert "413" in caplog.text


def test_a_store_that_has_moved_is_named_and_not_made_again(run, tmp_path):
    sync(run, "--uri", "sqlite:///store/mlflow.db")
    shutil.move("store", "moved")
    name_first_user(run, "someone")
    [problem] = replace_logged_models(UNTRACKED, run)
    assert f"{tmp_path}/store/mlflow.db" in problem
    assert files_with_the_user(tmp_path)
    told = load_config({"tracking.uri": "sqlite:///moved/mlflow.db"})
    assert replace_logged_models(told, run) == files_with_the_user(tmp_path) == []
    assert not (tmp_path / "store").exists()


def test_a_store_that_is_gone_can_be_retired_until_it_is_used_again(run, tmp_path):
    uri, users = "sqlite:///store/mlflow.db", tmp_path / "users.txt"
    users.write_text("nobody")
    sync(run, "--uri", uri)
    shutil.rmtree("store")
    assert "--retire URI" in command("forget", run, users).stderr
    assert command("forget", run, users, "--retire", "sqlite:///typo.db").exit_code == 2
    assert command("forget", run, users, "--retire", uri).exit_code == 0
    assert command("forget", run, users).exit_code == 0
    sync(run, "--uri", uri)
    users.write_text(ERASED)
    assert command("forget", run, users).exit_code == 0 and not files_with_the_user(
        tmp_path / "store"
    )


def test_a_store_that_ignores_a_deletion_is_named(run, tmp_path):
    sync(run)
    name_first_user(run, "someone")
    deleting = "mlflow.store.artifact.local_artifact_repo.LocalArtifactRepository.delete_artifacts"
    with mock.patch(deleting):
        [problem] = replace_logged_models(UNTRACKED, run)
    assert f"{tmp_path}/mlflow.db" in problem and "has kept the files" in problem


def test_a_new_model_goes_to_the_moved_store_from_any_folder(run, tmp_path, monkeypatch):
    (old := tmp_path / "old").mkdir()
    monkeypatch.chdir(old)
    run_id = sync(shutil.move(run, old))
    monkeypatch.chdir(tmp_path)
    old.rename("new")
    log_new_model(load_config({}), tmp_path / "new/run")
    assert len(models_of(open_client(f"sqlite:///{tmp_path}/new/mlflow.db"), run_id)) == 2
    assert not (tmp_path / "mlflow.db").exists()


def test_the_store_in_the_journal_counts_where_no_receipt_names_it(run, uri):
    store = sqlite_file(uri).parent
    sync(run, "--uri", uri)
    (run / "tracking-sent.json").unlink()
    name_first_user(run, "someone")
    assert files_with_the_user(store)
    assert replace_logged_models(UNTRACKED, run) == []
    assert files_with_the_user(store) == []


def test_no_job_sends_a_users_id_but_in_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = {"protocol.name": "plain", "compare.seeds": 1, "compare.trials": 1, "tune.trials": 1}
    keys |= {"compare.secure_seeds": 0, "tracking.uri": "sqlite:///mlflow.db"}
    small_config(tmp_path / "data", keys)
    for name, frame in zip(("ratings", "links"), small_frames(), strict=True):
        frame = frame.replace(r"^u(\d+)$", rf"{ERASED}.\1", regex=True)
        frame.to_csv(f"data/{name}.csv", index=False)
    for job in ("train", "compare", "tune", "audit"):
        assert command(job, "data/config.yaml").exit_code == 0
    found = files_with_the_user(tmp_path)
    assert sorted(path.name for path in found) == ["links.csv", *["model.npz"] * 2, "ratings.csv"]
