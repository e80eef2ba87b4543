"""MLflow runs that neither stall nor fail when the tracking server does.

Each call appends to a journal on disk, which a thread sends on. What the store has not taken by
the end stays there for ``sparsefed sync``.
"""

import logging
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sparsefed import __version__
from sparsefed.config.load import dump_config, flatten
from sparsefed.config.redaction import public_config
from sparsefed.config.schema import Config
from sparsefed.config.tracking import TrackingConfig
from sparsefed.data.cells import safe_cell
from sparsefed.model.modes import mode_of
from sparsefed.runs.folder import RUNS
from sparsefed.tracking.delivery import Delivery
from sparsefed.tracking.journal import Journal
from sparsefed.tracking.mlflow_store import without_mlflow_retries
from sparsefed.tracking.runs_table import result_tags, scores

log = logging.getLogger(__name__)

DIGEST_LENGTH = 8  # MLflow takes 36 characters at most, and shows them all


class Run:
    """One MLflow run. Its methods append to the journal, and wait for no store."""

    def __init__(self, key: str, journal: Journal, delivery: Delivery | None) -> None:
        self.key, self._journal, self._delivery = key, journal, delivery
        self._latest: dict[str, float] = {}
        self._shown: dict[str, str] = {}

    @property
    def id(self) -> str:
        """MLflow's id for this run, or "" if the store cannot be reached."""
        if self._delivery is None:
            return ""
        if self.key not in self._delivery.sender.run_ids:
            self._delivery.catch_up()
        return self._delivery.sender.run_ids.get(self.key, "")

    def last_step(self, metric: str) -> int:
        """Return the highest step that has this metric, counting those from before a resume."""
        events = (e for e in self._journal.events if (e["run"], e["kind"]) == (self.key, "metrics"))
        return max((e["step"] or 0 for e in events if metric in e["values"]), default=0)

    def params(self, values: Mapping[str, Any]) -> None:
        self._journal.append(self.key, "params", values=_as_text(values))

    def tags(self, values: Mapping[str, Any]) -> None:
        self._journal.append(self.key, "tags", values=_as_text(values))

    def metrics(self, values: Mapping[str, float | None], step: int | None = None) -> None:
        numbers = {key: float(value) for key, value in values.items() if value is not None}
        step = None if step is None else int(step)
        self._journal.append(self.key, "metrics", values=numbers, step=step)
        self._latest |= numbers

    def dataset(self, name: str, digest: str) -> None:
        """Name the data in MLflow's Dataset column. None of its rows is sent."""
        dataset = [safe_cell(name), digest[:DIGEST_LENGTH]]
        self._journal.append(self.key, "tags", values={}, dataset=dataset)

    def show(self, **columns: str) -> None:
        """Set ``score``, ``protocol``, ``epsilon`` or ``traffic`` in the UI's table of runs.

        Those that are not set follow from the config and the metrics.
        """
        self._shown |= columns
        self.tags(columns)

    def artifact(self, path: Path | str) -> None:
        self._journal.append(self.key, "artifact", path=self._journal.keep(Path(path)))

    def model(self, folder: Path) -> None:
        """Log a saved model as one that ``mlflow.pyfunc.load_model`` predicts with."""
        self._journal.append(self.key, "model", path=self._journal.keep(folder))

    def config(self, config: Config) -> None:
        """Log every key as a parameter, and the whole as ``config.yaml``, without credentials."""
        public = public_config(config)
        self.params(flatten(public))
        self._journal.append(self.key, "text", name="config.yaml", text=dump_config(public))
        self._show_unless_set(mode_of(config).tags())

    def _show_unless_set(self, columns: dict[str, str]) -> None:
        if tags := {name: text for name, text in columns.items() if name not in self._shown}:
            self.tags(tags)


@contextmanager
def start_run(
    config: Config,
    name: str,
    parent: Run | None = None,
    folder: Path | None = None,
    began: float | None = None,
) -> Iterator[Run]:
    """Open a run, and close it as finished, failed or killed according to how the block ends.

    With ``folder``, the journal is kept there, and the run that it already holds is continued.
    ``began`` is the ``time.time()`` at which the work began, if that was before now.
    """
    with ExitStack() as stack:
        if parent is None:
            journal, delivery = _open_journal(stack, config.tracking, folder)
        else:
            journal, delivery = parent._journal, parent._delivery
        continued = parent is None and journal.events
        run = Run(
            journal.events[0]["run"] if continued else secrets.token_hex(16), journal, delivery
        )
        when = {} if began is None else {"time": int(began * 1000)}
        journal.append(run.key, "start", name=safe_cell(name), parent=parent and parent.key, **when)
        run.tags({"sparsefed.version": __version__})
        status = "FAILED"
        try:
            yield run
            status = "FINISHED"
        except KeyboardInterrupt:
            status = "KILLED"
            raise
        finally:
            if columns := scores(config, run._latest):
                run.metrics(columns)
            run._show_unless_set(result_tags(config, run._latest))
            journal.append(run.key, "end", status=status)


def _open_journal(
    stack: ExitStack, tracking: TrackingConfig, folder: Path | None
) -> tuple[Journal, Delivery | None]:
    """Open a journal, and send it to the store until ``stack`` closes."""
    journal = Journal(folder or Path(stack.enter_context(TemporaryDirectory(prefix="sparsefed-"))))
    if tracking.uri is None:
        return journal, None
    stack.enter_context(without_mlflow_retries())
    delivery = Delivery(journal, tracking.uri, tracking.experiment, tracking.timeout)
    stack.callback(_warn_of_unsent, delivery, folder)
    stack.callback(delivery.finish)
    return journal, delivery


def _warn_of_unsent(delivery: Delivery, folder: Path | None) -> None:
    """Say how to send what the store lacks. A temporary journal is first copied to ``runs/``."""
    if delivery.pending:
        name = f"unsent-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        folder = folder or shutil.copytree(delivery.journal.folder, RUNS / name)
        log.warning("%s", delivery.advice(folder))


def _as_text(values: Mapping[str, Any]) -> dict[str, str]:
    """Return the values as text that is safe in a spreadsheet, since the UI exports them as CSV."""
    return {k: safe_cell(v) if isinstance(v, str) else str(v) for k, v in values.items()}
