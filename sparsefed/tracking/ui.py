"""MLflow's own web server, on loopback, for as long as a block runs."""

import json
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import IO
from urllib.parse import quote

from sparsefed.compute.child import Child, Link
from sparsefed.config.redaction import public_uri, without_credentials
from sparsefed.errors import InputError, SparsefedError
from sparsefed.tracking.delivery import usable_uri
from sparsefed.tracking.mlflow_store import ENVIRONMENT, database_for, sqlite_file
from sparsefed.tracking.view import VIEW, VIEW_TAG

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 5000
START_SECONDS = 180.0  # the server imports MLflow twice, which is slow on a cold, busy host
STOP_SECONDS = 10.0
POLL_SECONDS = 0.25
_EXPERIMENTS = "/api/2.0/mlflow/experiments"
_QUIET_SERVER = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # no workers for its own jobs


@contextmanager
def serving_ui(
    uri: str, port: int | None, experiment: str | None = None
) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """Yield the address of a UI that answers, and its process."""
    uri = usable_uri(uri)
    database = sqlite_file(uri)
    if database is not None and not database.is_file():
        raise InputError(
            f"There is no MLflow store at {database}. Run this in the folder where you trained, "
            "or name the store with --uri."
        )
    port = _free_port(port)
    # The URI goes by the environment, since anyone on the host can read a command line.
    environment = ENVIRONMENT | _QUIET_SERVER | {"MLFLOW_BACKEND_STORE_URI": uri}
    with (
        tempfile.TemporaryFile() as output,
        closing(Child(f"{__name__}:_run_server", environment=environment, output=output)) as server,
    ):
        try:
            server.link.send(port)
            _wait_until_up(server, port, uri, output)
            yield f"http://{LOOPBACK}:{port}{_page_of_runs(port, experiment)}", server.process
        finally:
            server.send_signal(signal.SIGTERM)
            server.stop(STOP_SECONDS)


def _run_server(parent: Link) -> None:
    from mlflow.cli import cli

    cli(["server", "--host", LOOPBACK, "--port", str(next(parent)), "--workers", "1"], "mlflow")


def _free_port(wanted: int | None) -> int:
    for port in [DEFAULT_PORT, 0] if wanted is None else [wanted]:
        with suppress(OSError), socket.create_server((LOOPBACK, port)) as probe:
            return probe.getsockname()[1]
    raise InputError(f"Port {wanted} is in use or not allowed. Choose another with --port.")


def _wait_until_up(server: Child, port: int, uri: str, output: IO[bytes]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while server.wait(POLL_SECONDS) is None and time.monotonic() < deadline:
        if _get(port, "/health") is not None:
            return
    if database := database_for(uri):
        raise InputError(
            f"The MLflow UI did not start on {uri}: this MLflow keeps runs in a database, not in a "
            f"folder of files. Run `sparsefed ui --uri {shlex.quote(database)}`, after `sparsefed "
            f"sync RUN --uri {shlex.quote(database)}` for each run that is not there yet."
        )
    output.seek(0)
    lines = output.read().decode(errors="replace").strip().splitlines() or ["no answer"]
    cause = next((line for line in reversed(lines) if "Error" in line), lines[-1])
    raise SparsefedError(
        f"The MLflow UI did not start on {public_uri(uri)}: {without_credentials(cause, uri)}"
    )


def _get(port: int, path: str) -> bytes | None:
    connection = HTTPConnection(LOOPBACK, port, timeout=START_SECONDS)
    with closing(connection), suppress(OSError, HTTPException):
        connection.request("GET", path)
        if (reply := connection.getresponse()).status == HTTPStatus.OK:
            return reply.read()
    return None


def _page_of_runs(port: int, name: str | None) -> str:
    """The runs of this experiment, or else of the newest. MLflow's own first page shows none."""
    named = name and _get(port, f"{_EXPERIMENTS}/get-by-name?experiment_name={quote(name)}")
    found = json.loads(named or "{}").get("experiment", {})
    if found.get("lifecycle_stage") != "active":
        newest = json.loads(_get(port, f"{_EXPERIMENTS}/search?max_results=1") or "{}")
        found = newest.get("experiments", [{}])[0]
    page = f"experiments/{found['experiment_id']}/runs" if found else "experiments"
    has_view = any(tag["key"] == VIEW_TAG for tag in found.get("tags", ()))
    return f"/#/{page}?workflowType=machine_learning" + f"&viewStateShareKey={VIEW}" * has_view
