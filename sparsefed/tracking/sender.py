"""The calls to MLflow for each kind of event in a journal."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparsefed.tracking.mlflow_store import open_client, sqlite_file
from sparsefed.tracking.view import EXPERIMENT_TAGS, VIEW_TAG

KEY_TAG = "sparsefed.key"  # lets a run be found again when its id never came back

Event = dict[str, Any]


@dataclass
class Sender:
    """What we know of a store, and how the latest event fared. Sending one twice does no harm."""

    uri: str
    experiment: str
    experiment_id: str = ""
    run_ids: dict[str, str] = field(default_factory=dict)
    error: str = ""
    """Why the latest event did not arrive. It may hold the URI's credentials."""
    refusal: str = ""
    """Why MLflow will never take the latest event, which is then passed over."""
    lasting: bool = False
    """Whether the store itself rejected the event, so that asking again soon is of no use."""
    deleted: str = ""
    """After an error, the `mlflow` arguments that restore what was deleted, if that was it."""

    def after(self, event: Event) -> "Sender":
        """Send the event, and return the new state. Other threads may be reading this one."""
        sender = Sender(self.uri, self.experiment, self.experiment_id, dict(self.run_ids))
        try:
            getattr(sender, f"_send_{event['kind']}")(open_client(self.uri), event)
        except Exception as error:  # each kind of store has errors of its own
            sender.error, sender.lasting = str(error) or type(error).__name__, _is_rejection(error)
            code = getattr(error, "error_code", None)
            if code in ("INVALID_PARAMETER_VALUE", "INVALID_STATE") and self.experiment_id:
                with suppress(Exception):
                    sender._find_cause(open_client(self.uri), event)
        return sender

    def _find_cause(self, client: Any, event: Event) -> None:
        """Tell a deleted experiment or run from a bad value, which get the same error."""
        run_id = self.run_ids.get(event["run"])
        if client.get_experiment(self.experiment_id).lifecycle_stage != "active":
            self._lost_experiment(self.experiment_id)
        elif run_id and client.get_run(run_id).info.lifecycle_stage != "active":
            self.error, self.deleted = "the run was deleted", f"runs restore --run-id {run_id}"
        elif event["kind"] in ("params", "tags", "metrics"):
            self.error, self.refusal = "", self.error

    def _lost_experiment(self, number: str) -> None:
        self.error = f"the experiment {self.experiment!r} was deleted"
        self.lasting = True
        self.deleted = f"experiments restore --experiment-id {number}"

    def _send_connect(self, client: Any, event: Event) -> None:
        """Find or make the experiment, and see which of the journal's runs it holds."""
        found = client.get_experiment_by_name(self.experiment)
        if found is None:  # a SQLite store keeps its artifacts beside the database
            database = sqlite_file(self.uri)
            location = None if database is None else (database.parent / "mlartifacts").as_uri()
            number = client.create_experiment(self.experiment, location, EXPERIMENT_TAGS)
        elif found.lifecycle_stage != "active":
            return self._lost_experiment(found.experiment_id)
        else:
            number = found.experiment_id
            with suppress(Exception):  # a user may have the right to add runs, and no other
                for key, value in EXPERIMENT_TAGS.items():
                    if key not in found.tags or (key == VIEW_TAG and found.tags[key] != value):
                        client.set_experiment_tag(number, key, value)
        runs = {key: _find_run(client, number, key) for key in event["runs"]}
        self.experiment_id, self.run_ids = number, {key: id_ for key, id_ in runs.items() if id_}

    def _send_start(self, client: Any, event: Event) -> None:
        key = event["run"]
        if run_id := self.run_ids.get(key) or _find_run(client, self.experiment_id, key):
            client.update_run(run_id, status="RUNNING")
        else:
            tags = {KEY_TAG: key, "mlflow.source.name": "sparsefed", "mlflow.source.type": "LOCAL"}
            if event["parent"]:
                tags["mlflow.parentRunId"] = self.run_ids[event["parent"]]
            run = client.create_run(self.experiment_id, event["time"], tags, event["name"])
            run_id = run.info.run_id
        self.run_ids[key] = run_id

    def _send_params(self, client: Any, event: Event) -> None:
        """Log parameters. MLflow never changes one, so one that a resume changed becomes a tag."""
        from mlflow.entities import Param, RunTag

        run_id = self.run_ids[event["run"]]
        data = client.get_run(run_id).data
        params, tags = [], []
        for key, value in event["values"].items():
            if key not in data.params:
                params.append(Param(key, value))
            elif value != data.tags.get(f"resumed.{key}", data.params[key]):
                tags.append(RunTag(f"resumed.{key}", value))
        client.log_batch(run_id, params=params, tags=tags, synchronous=True)

    def _send_tags(self, client: Any, event: Event) -> None:
        from mlflow.entities import Dataset, DatasetInput, RunTag

        run_id = self.run_ids[event["run"]]
        tags = [RunTag(key, value) for key, value in event["values"].items()]
        client.log_batch(run_id, tags=tags, synchronous=True)
        if data := event.get("dataset"):
            source = json.dumps({"tags": {"mlflow.source.name": "sparsefed"}})
            name, digest = data
            client.log_inputs(run_id, [DatasetInput(Dataset(name, digest, "code", source))])

    def _send_metrics(self, client: Any, event: Event) -> None:
        from mlflow.entities import Metric

        metrics = [
            Metric(key, value, one["time"], one["step"] or 0)
            for one in event["merged"]
            for key, value in one["values"].items()
        ]
        client.log_batch(self.run_ids[event["run"]], metrics=metrics, synchronous=True)

    def _send_artifact(self, client: Any, event: Event) -> None:
        if Path(event["path"]).exists():  # a resumed run takes its old result away for a while
            client.log_artifact(self.run_ids[event["run"]], event["path"])

    def _send_text(self, client: Any, event: Event) -> None:
        client.log_text(self.run_ids[event["run"]], event["text"], event["name"])

    def _send_model(self, client: Any, event: Event) -> None:
        from sparsefed.tracking.mlflow_model import log_model

        if Path(event["path"]).exists():
            log_model(client, self.run_ids[event["run"]], Path(event["path"]))

    def _send_end(self, client: Any, event: Event) -> None:
        client.set_terminated(self.run_ids[event["run"]], event["status"], event["time"])


def _is_rejection(error: Exception) -> bool:
    """Whether the error is an HTTP 4xx, other than those that ask to come back later."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is None and hasattr(error, "get_http_status_code"):
        # MLflow turns a status that it has no name for, such as 413, into 500.
        stated = re.search(r"failed with error code (\d+) !=", str(error))
        status = int(stated[1]) if stated else error.get_http_status_code()
    return status in range(400, 500) and status not in (408, 429)


def _find_run(client: Any, experiment: str, key: str) -> str | None:
    runs = client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'", max_results=1)
    return runs[0].info.run_id if runs else None
