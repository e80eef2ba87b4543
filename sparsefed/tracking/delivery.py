"""Sending a journal to MLflow from a thread, starting wherever the last attempt stopped.

Uploads wait in a queue of their own, behind the scores and the run's end. So one that is refused,
or hangs, costs nothing else.
"""

import logging
import math
import os
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from sparsefed.compute.child import Worker, WorkerStoppedError
from sparsefed.config.redaction import HIDDEN, public_uri, without_credentials
from sparsefed.config.tracking import VARIABLES, TrackingConfig
from sparsefed.errors import DataError, SparsefedError
from sparsefed.files import locked
from sparsefed.runs.folder import JOURNAL, RESULT
from sparsefed.runs.formats import parse_json, write_json
from sparsefed.tracking.journal import Event, Journal
from sparsefed.tracking.mlflow_store import (
    absolute_uri,
    database_for,
    preload,
    sqlite_file,
    without_mlflow_retries,
)
from sparsefed.tracking.receipt import Receipt
from sparsefed.tracking.sender import Sender

log = logging.getLogger(__name__)

UPLOADS = ("artifact", "text", "model")  # the kinds of event that carry a file
MAX_METRICS = 1000  # the most that MLflow takes in one request
MAX_REASON = 200  # characters of a library's message that are worth showing
QUICK_RETRY_SECONDS = 1.0  # for as long as the timeout, once a server has begun to fail
RETRY_SECONDS = 5.0  # after that
GATHER_SECONDS = 1.0  # between rounds, so that many quick epochs share one request
POLL_SECONDS = 0.01
SLOW_LINE_BYTES_PER_SECOND = 1e6  # an upload is given this much time on top of the timeout
LOCAL_TIMEOUT_SECONDS = 120.0  # for a SQLite file, and for MLflow to start, on a busy host
SYNC_TIMEOUT_SECONDS = 30.0  # longer than a training waits, since nothing else is to be done

_spare: list[Worker] = []


@contextmanager
def starting_mlflow_early(tracking: TrackingConfig) -> Iterator[None]:
    """Start MLflow in another process now, for the first run that the block opens.

    Its import takes seconds of Python, which in a thread would hold up the training.
    """
    if tracking.uri is None or "mlflow" in sys.modules:
        yield
        return
    # What a library prints can show the URI's credentials.
    with without_mlflow_retries(), closing(Worker(output=subprocess.DEVNULL)) as worker:
        threading.Thread(target=_preload_in, args=(worker, tracking.uri), daemon=True).start()
        _spare.append(worker)
        try:
            yield
        finally:
            _spare.clear()


def _preload_in(worker: Worker, uri: str) -> None:
    with suppress(WorkerStoppedError):
        worker.call(preload, uri)


def usable_uri(uri: str) -> str:
    """Return the URI to open. If its credentials were hidden, the environment may have them."""
    ambient = os.environ.get(VARIABLES["uri"], "").strip()
    return absolute_uri(ambient if public_uri(ambient) == uri else uri)


class Delivery:
    """A thread that sends a journal's events as they are appended, until ``finish``."""

    def __init__(self, journal: Journal, uri: str, experiment: str, timeout: float) -> None:
        self.journal, self.sender = journal, Sender(usable_uri(uri), experiment)
        self._worker = _spare.pop() if _spare else None
        self._is_server = uri.startswith(("http", "databricks"))
        if self._worker is None:
            preload(uri)
        self._timeout = LOCAL_TIMEOUT_SECONDS if sqlite_file(uri) else timeout
        self._may_upload = not self._is_server  # a server's turn comes when the run has ended
        self._sent = 0  # how many events have been sent, or queued as uploads
        self._uploads: list[int] = []  # the places in the journal of those that have not arrived
        self._failed_uploads: dict[int, Sender] = {}  # each with the state that says why
        self._failure, self._failures = "", 0  # why the latest attempt failed, and how many have
        self._deadline = math.inf  # of the request under way
        self._wake, self._stopped = threading.Event(), False
        threading.Thread(target=self._work, name="mlflow", daemon=True).start()

    @property
    def pending(self) -> bool:
        """Whether the store lacks any part of the journal."""
        return self._sent < len(self.journal.events) or bool(self._uploads)

    @property
    def rejected(self) -> bool:
        """Whether all that the store lacks is uploads which it will not take."""
        failed = {place for place, sender in self._failed_uploads.items() if sender.lasting}
        return self._sent == len(self.journal.events) and failed.issuperset(self._uploads)

    def catch_up(self) -> None:
        """Wait for as long as the store makes progress."""
        failures = self._failures
        while self._next() is not None and self._failures == failures and not self._stopped:
            if time.monotonic() > self._deadline:
                self._failure = self._failure or "no answer"
                break
            self._wake.set()
            time.sleep(POLL_SECONDS)

    def finish(self) -> None:
        """Catch up, with the uploads too, and stop. A request that hangs is left behind."""
        self._may_upload = True
        try:
            self.catch_up()
        finally:
            self._stopped = True
            self._wake.set()
            if self.sender.experiment_id:
                self._save_receipt()

    def advice(self, folder: Path) -> str:
        """Why the store lacks a part of the journal in ``folder``, and the command to mend that."""
        uri, experiment = public_uri(self.sender.uri), self.sender.experiment

        def command(uri: str, experiment: str) -> str:
            named = ["--experiment", experiment] * (experiment != TrackingConfig().experiment)
            return f"`{shlex.join(['sparsefed', 'sync', str(folder), '--uri', uri, *named])}`"

        lacks, reason = "the whole run", self._failure or "interrupted"
        mend = f"send it later with {command(uri, experiment)}"
        if self._sent == len(self.journal.events):
            files = (_file_of(self.journal.events[place])[1] for place in self._uploads)
            lacks = f"{', '.join(dict.fromkeys(files))}, though it has the run's scores"
            if failed := [
                self._failed_uploads[p] for p in self._uploads if p in self._failed_uploads
            ]:
                reason = self._short(failed[0].error)
        if self.sender.deleted:
            # Where the URI has credentials, they have to come from the user's own variable.
            store = f"{VARIABLES['uri']}={shlex.quote(uri)} " * (uri != _hidden_ambient())
            mend = (
                f"send it to a new experiment with {command(uri, experiment + '-2')}, or undo the "
                f"deletion with `{store}mlflow {self.sender.deleted}` and run "
                f"{command(uri, experiment)}"
            )
        elif not self.sender.experiment_id and (database := database_for(uri)):
            reason = "this MLflow keeps runs in a database, not in a folder of files"
            mend = f"send it with {command(database, experiment)}, and set tracking.uri={database}"
        elif HIDDEN in uri and uri != _hidden_ambient():
            mend += f", with the whole URI in its place or in {VARIABLES['uri']}"
        return f"MLflow at {uri} did not take {lacks} ({reason}). Nothing is lost: {mend}."

    def _next(self) -> int | None:
        """The place in the journal of the event to send now, if there is one."""
        if (place := self._sent) < len(self.journal.events):
            return place
        untried = (place for place in self._uploads if place not in self._failed_uploads)
        return next(untried, None) if self._may_upload else None

    def _work(self) -> None:
        while not self._stopped:
            if (place := self._next()) is None or not self._attempt(place):
                self._wake.wait(RETRY_SECONDS if self._failure else GATHER_SECONDS)
                self._wake.clear()

    def _attempt(self, place: int) -> bool:
        """Deal with the event at ``place``, and say whether the next one may follow."""
        is_upload = place < self._sent
        try:
            if not self.sender.experiment_id:
                self._connect()
            elif is_upload:
                self._upload(place)
            else:
                self._send_or_queue(place)
        except Exception as error:  # the journal is at fault; catch_up waits on this thread's word
            self._failure = self._short(str(error) or type(error).__name__)
            is_upload = False
        if self._failure and not is_upload:
            self._failures += 1
            return False
        return True

    def _connect(self) -> None:
        """Open the store. If it lacks the runs that we sent before, start from the beginning."""
        if self._worker is not None:  # wait for its start, which is no silence of the server's
            self._deadline = time.monotonic() + LOCAL_TIMEOUT_SECONDS
            _preload_in(self._worker, self.sender.uri)
        receipt = Receipt.load(self.journal.folder)
        if self._send({"kind": "connect", "runs": receipt.runs}):
            if self.sender.run_ids == receipt.runs:
                self._uploads, self._sent = receipt.uploads, receipt.events
            self._save_receipt()  # now, so that even a kill leaves the store on record

    def _save_receipt(self) -> None:
        folder, store = self.journal.folder, public_uri(self.sender.uri)
        earlier = [other for other in Receipt.load(folder).stores if other != store]
        Receipt(store, self.sender.run_ids, self._sent, self._uploads, earlier).save(folder)

    def _send_or_queue(self, place: int) -> None:
        """Send an event, with the metrics that follow it merged in. An upload is only queued."""
        events = self.journal.events[place : place + MAX_METRICS]
        event, count = dict(events[0]), 1
        if event["kind"] in UPLOADS:  # it takes the place of an earlier one of the same file
            others = (
                p for p in self._uploads if _file_of(self.journal.events[p]) != _file_of(event)
            )
            self._uploads, self._failure = [*others, place], ""
            self._sent += 1
            return
        if event["kind"] == "metrics":
            run = ("metrics", event["run"])
            event["merged"] = list(takewhile(lambda e: (e["kind"], e["run"]) == run, events))
            count = len(event["merged"])
        elif event["kind"] == "end":
            event["time"] = self.journal.worked_until(event["run"], place + 1)
        if self._send(event):
            self._sent += count
        if refusal := self.sender.refusal:
            log.warning("MLflow refused some %s: %s", event["kind"], self._short(refusal))

    def _upload(self, place: int) -> None:
        event, size = dict(self.journal.events[place]), 0
        if "path" in event:
            path = self.journal.kept(event["path"])
            size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
            event["path"] = str(path)
        if self._send(event, size / SLOW_LINE_BYTES_PER_SECOND):
            self._uploads = [other for other in self._uploads if other != place]
        else:
            self._failed_uploads[place] = self.sender

    def _send(self, event: Event, more_seconds: float = 0) -> bool:
        """Say whether the event arrived. A server that has just begun to fail is asked again."""
        is_patient = self._is_server and not self._failure
        last_try = time.monotonic() + self._timeout * is_patient - QUICK_RETRY_SECONDS
        self._deadline = time.monotonic() + self._timeout + more_seconds
        while not self._stopped:
            after = self.sender.after
            try:
                sender = self._worker.call(after, event) if self._worker else after(event)
            except WorkerStoppedError:
                self._worker = None
                continue
            self.sender, self._failure = sender, self._short(sender.error)
            if not sender.error or sender.lasting or time.monotonic() > last_try:
                self._deadline = math.inf
                return not sender.error
            time.sleep(QUICK_RETRY_SECONDS)
        return False

    def _short(self, message: str) -> str:
        return short_reason(message, self.sender.uri)


def short_reason(message: str, uri: str) -> str:
    """Return a library's message on one line, without its middle or the URI's credentials."""
    text, half = " ".join(without_credentials(message, uri).split()), MAX_REASON // 2
    return text if len(text) <= MAX_REASON else f"{text[:half]}...{text[-half:]}"


def _file_of(upload: Event) -> tuple[str, str]:
    """The run that an upload is for, and the name that it gets there."""
    return upload["run"], upload.get("name") or Path(upload["path"]).name


def _hidden_ambient() -> str | None:
    """Return the environment's URI with its credentials hidden, or None if it has none."""
    uri = public_uri(os.environ.get(VARIABLES["uri"], "").strip())
    return uri if HIDDEN in uri else None


def sync(folder: Path, uri: str, experiment: str) -> str:
    """Send whatever the store lacks of a finished job, and return the id of its run there."""
    if not (folder / JOURNAL).is_file():
        raise DataError(
            f"{folder} has no {JOURNAL}. Name a run's folder, or the folder that the warning "
            "about MLflow gave."
        )
    with locked(folder), without_mlflow_retries():
        journal = Journal(folder)
        if not journal.events:
            raise DataError(f"{journal.path} is empty: the run stopped before it began.")
        delivery = Delivery(journal, uri, experiment, SYNC_TIMEOUT_SECONDS)
        delivery.finish()
        run_id = delivery.sender.run_ids.get(journal.events[0]["run"], "")
        if run_id and (path := folder / RESULT).exists():
            write_json(path, parse_json(path.read_bytes(), path) | {"mlflow_run_id": run_id})
        if delivery.pending and not delivery.rejected:
            raise SparsefedError(delivery.advice(folder))
        if delivery.pending:
            log.warning("%s", delivery.advice(folder))
    return run_id
