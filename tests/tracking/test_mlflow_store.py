import resource
import subprocess
import sys

import pytest

from sparsefed import load_config
from sparsefed.tracking.mlflow_store import absolute_uri, import_mlflow, open_client
from sparsefed.tracking.run import start_run


def test_a_new_store_comes_from_the_cache_unless_that_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kept = tmp_path / "sparsefed" / f"empty-mlflow-{import_mlflow().__version__}.db"
    kept.parent.mkdir()
    kept.write_text("damaged")
    open_client(f"sqlite:///{tmp_path}/first.db").create_experiment("first")
    monkeypatch.setattr("mlflow.store.db.utils._initialize_tables", None)
    second = open_client(f"sqlite:///{tmp_path}/second.db")
    assert [experiment.name for experiment in second.search_experiments()] == ["Default"]
    assert b"mlruns" not in kept.read_bytes()


def test_telemetry_is_off_when_mlflow_is_imported(tmp_path):
    (tmp_path / "mlflow.py").write_text("import os\nprint(os.environ['MLFLOW_DISABLE_TELEMETRY'])")
    script = "from sparsefed.tracking.mlflow_store import import_mlflow; import_mlflow()"
    environment = {"MLFLOW_DISABLE_TELEMETRY": "false"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert printed == b"true\n"


@pytest.mark.parametrize("name", ["my%20shop", "why?", "100% #1 & é"])
def test_a_run_lands_in_its_working_folder_whatever_its_name(tmp_path, monkeypatch, name, trained):
    (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / name)
    with start_run(load_config({}), "here") as run:
        run.model(trained.folder / "model")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert b"FINISHED" in (tmp_path / name / "mlflow.db").read_bytes()
    assert list((tmp_path / name / "mlartifacts").rglob("model.npz"))
    assert open_client(absolute_uri("sqlite:///mlflow.db")).get_run(run.id).info.run_name == "here"


def test_a_full_disk_leaves_no_half_of_a_store(tmp_path, client):
    uri, limits = f"sqlite:///{tmp_path}/mlflow.db", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            open_client(uri)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
    assert open_client(uri).create_experiment("after")
