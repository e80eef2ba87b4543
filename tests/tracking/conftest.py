import secrets
import shutil
import threading
from http import HTTPStatus
from types import SimpleNamespace

import pytest

from sparsefed import load_config, train
from sparsefed.tracking.journal import Journal
from sparsefed.tracking.mlflow_store import import_mlflow, open_client
from tests.support.runs import small_config, small_frames


@pytest.fixture(scope="session")
def uri(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('a store')}/mlflow.db"


@pytest.fixture(scope="session")
def client(uri):
    return open_client(uri)


@pytest.fixture
def config(uri):
    return load_config({"tracking": {"uri": uri}})


@pytest.fixture(scope="session")
def trained(tmp_path_factory, uri):
    folder = tmp_path_factory.mktemp("tracked")
    ratings, links = (frame.replace({"u0": "007", "u1": "7"}) for frame in small_frames())
    return train(small_config(folder, {"tracking.uri": uri}), folder / "run", False, ratings, links)


@pytest.fixture(scope="session")
def proxied_server(tmp_path_factory):
    """MLflow's own web application on loopback, behind a proxy that answers as it is told."""
    folder, proxy = tmp_path_factory.mktemp("server"), SimpleNamespace(refusal=None)
    store, mlflow = f"sqlite:///{folder}/mlflow.db", import_mlflow()
    open_client(store)
    from mlflow import server
    from werkzeug.serving import make_server

    def application(request, start_response):
        if status := proxy.refusal(request["REQUEST_METHOD"], request["PATH_INFO"]):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start_response(f"{status} {HTTPStatus(status).phrase}", [])
            return [b"<html>From the proxy</html>"]
        return server.app(request, start_response)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv(server.SERVE_ARTIFACTS_ENV_VAR, "true")
        patch.setenv(server.ARTIFACTS_DESTINATION_ENV_VAR, str(folder / "files"))
        server.handlers.initialize_backend_stores(store, store, "mlflow-artifacts:/")
        mlflow.set_tracking_uri(None)  # which that has set, for the whole process
        web = make_server("127.0.0.1", 0, application, threaded=True)
        threading.Thread(target=web.serve_forever, args=[0.01], daemon=True).start()
        proxy.uri, proxy.files = f"http://127.0.0.1:{web.port}", folder / "files"
        yield proxy
        web.shutdown()


@pytest.fixture
def server(proxied_server):
    """Set its ``refusal`` to a function from a method and a path to a status, or to nothing."""
    proxied_server.refusal = lambda method, path: None
    return proxied_server


@pytest.fixture
def untracked(trained, tmp_path):
    """A finished run's folder, with a journal that no store has seen."""
    folder = shutil.copytree(trained.folder, tmp_path / "run")
    (folder / "tracking-sent.json").unlink()
    journal = folder / "tracking.jsonl"
    key = Journal(folder).events[0]["run"]
    journal.write_text(journal.read_text().replace(key, secrets.token_hex(16)))
    return folder
