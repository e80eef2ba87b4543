"""Bringing MLflow up to date with a finished run whose model has changed."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sparsefed.config.load import load_config
from sparsefed.config.redaction import public_uri
from sparsefed.config.schema import Config
from sparsefed.runs.folder import MODEL
from sparsefed.spans import chunks
from sparsefed.tracking.delivery import short_reason, usable_uri
from sparsefed.tracking.journal import Journal
from sparsefed.tracking.mlflow_model import NAME, delete_files, logged_models, upload
from sparsefed.tracking.mlflow_store import (
    SQLITE,
    all_pages,
    database_for,
    open_client,
    sqlite_file,
    without_mlflow_retries,
)
from sparsefed.tracking.receipt import Receipt
from sparsefed.tracking.run import start_run
from sparsefed.tracking.sender import KEY_TAG

log = logging.getLogger(__name__)

EXPERIMENTS_PER_SEARCH = 100  # some servers take no more


def log_new_model(config: Config, folder: Path) -> None:
    """Add the folder's ``model/`` to its MLflow run as the newest, from any working folder."""
    if config.tracking.uri is not None:
        uri = _as_first_meant(config.tracking.uri, Receipt.load(folder))
        config = load_config(config, {"tracking.uri": uri})
    with start_run(config, folder.resolve().name, folder=folder) as run:
        run.model(folder / MODEL)


def replace_logged_models(config: Config, folder: Path) -> list[str]:
    """Put the folder's ``model/`` in the place of every model that this run has logged.

    That erases the users whom it no longer has, in each store that the run was sent to. The models
    keep their ids, so whatever serves one can load it again. Return a sentence for each store or
    model that could not be reached. Calling it again is safe.
    """
    events = Journal(folder).events
    if not any(event["kind"] == "model" for event in events):
        return []
    receipt = Receipt.load(folder)
    # A receipt of an older release names only the latest store, and a kill can leave none.
    named = [e["values"].get("tracking.uri", "None") for e in events if e["kind"] == "params"]
    named = [_as_first_meant(uri, receipt) for uri in named if uri != "None"]
    stores = {public_uri(usable_uri(uri)): usable_uri(uri) for uri in [*receipt.stores, *named]}
    if (own := config.tracking.uri) is not None and public_uri(own) in stores:
        stores[public_uri(own)] = own  # with its credentials
    with without_mlflow_retries():
        return [
            f"MLflow at {public} may still hold them: {problem}."
            for public, uri in stores.items()
            if database_for(uri) is None or public in receipt.stores
            for problem in _replace_in_store(uri, events[0]["run"], folder / MODEL)
        ]


def _as_first_meant(uri: str, receipt: Receipt) -> str:
    """Return the store that a relative SQLite URI named where the run was trained."""
    relative = uri.removeprefix(SQLITE).removeprefix("./")
    if sqlite_file(uri) is None or relative.startswith(("/", "~")):
        return uri
    tail = "/" + relative.rpartition("../")[2]
    found = (store for store in receipt.stores if store.endswith(tail) and _has_database(store))
    return next(found, uri)


def _has_database(uri: str) -> bool:
    return (database := sqlite_file(uri)) is not None and database.is_file()


def _replace_in_store(uri: str, key: str, model: Path) -> Iterator[str]:
    """Yield what went wrong, in words."""
    if sqlite_file(uri) and not _has_database(uri):
        yield "its file is not there. If the store has moved, delete the run's models in it"
        return
    try:
        client = open_client(uri)
        for run in _runs_with_key(client, key):
            for model_id, location, is_live in _copies(client, run):
                try:
                    delete_files(client, location)
                    if is_live:
                        _put_back(client, model, run.info.run_id, model_id)
                except Exception as error:
                    reason = short_reason(str(error), uri)
                    yield f"{public_uri(location)} could not be deleted ({reason})"
    except Exception as error:  # each kind of store has errors of its own
        yield f"it could not be searched ({short_reason(str(error), uri)})"


def _runs_with_key(client: Any, key: str) -> Iterator[Any]:
    """Yield the run from each experiment that it was sent to, deleted ones included."""
    from mlflow.entities import ViewType

    numbers = [each.experiment_id for each in all_pages(client.search_experiments, ViewType.ALL)]
    for some in chunks(numbers, EXPERIMENTS_PER_SEARCH):
        yield from all_pages(client.search_runs, some, f"tags.`{KEY_TAG}` = '{key}'", ViewType.ALL)


def _copies(client: Any, run: Any) -> Iterator[tuple[str | None, str, bool]]:
    """Yield each copy's id as a logged model, its files' URI, and whether it is still served."""
    logged = logged_models(client, run)
    if logged is None or any(file.path == NAME for file in client.list_artifacts(run.info.run_id)):
        yield None, f"{run.info.artifact_uri}/{NAME}", True  # as it is kept on MLflow 2
    models = {model.model_id: model for model in logged or ()}
    for model in models.values():
        yield model.model_id, model.artifact_location, model.status == "READY"
    for output in run.outputs.model_outputs if run.outputs else ():
        if output.model_id not in models:  # deleted in the UI, which leaves its files
            root = client.get_experiment(run.info.experiment_id).artifact_location
            yield output.model_id, f"{root}/models/{output.model_id}/artifacts", False


def _put_back(client: Any, model: Path, run_id: str, model_id: str | None) -> None:
    """Upload in the place of a deleted copy. If that fails, the users are erased all the same."""
    try:
        upload(client, model, run_id, model_id)
    except Exception as error:
        log.warning(
            "The model %s of the MLflow run %s was deleted, and MLflow did not take the new one "
            "(%s). Repeat the command to send it.",
            *(model_id or NAME, run_id, short_reason(str(error), client.tracking_uri)),
        )
