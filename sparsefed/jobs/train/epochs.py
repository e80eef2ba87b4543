"""The loop over epochs, with its costs, its checkpoints and its log."""

import logging
import time
from dataclasses import asdict
from typing import TYPE_CHECKING

from sparsefed.compute.memory import peak_bytes
from sparsefed.party.graph import Cost, Graph
from sparsefed.progress import bar
from sparsefed.runs.checkpoint import Checkpoint
from sparsefed.runs.folder import CHECKPOINT, Record, RunFolder
from sparsefed.tracking.curves import EPOCH_PREFIX, log_epoch, scores_of
from sparsefed.tracking.run import Run

if TYPE_CHECKING:
    from sparsefed.model.trainer import SoRecTrainer
    from sparsefed.party.rating.session import RatingSession

log = logging.getLogger(__name__)

# A checkpoint is due once the work since the last one has taken this many times as long as
# writing it did, so checkpoints cost at most 5% at any size and on any disk.
WORK_PER_CHECKPOINT = 20
LOG_SECONDS = 30.0  # between lines of progress, for a log that shows no bar


class Meter:
    """Adds what this attempt costs to what the earlier ones did, in the run's record."""

    def __init__(self, folder: RunFolder, record: Record) -> None:
        self.session: RatingSession | None = None
        self._folder, self._record = folder, record
        self._earlier = dict(record.cost)
        self._start = time.perf_counter()

    def add(self, cost: Cost) -> None:
        """Count a session that has ended."""
        for name, value in cost_figures(cost).items():
            self._earlier[name] = self._earlier.get(name, 0) + value
        self.save()

    def totals(self) -> dict[str, float]:
        cost = self.session.cost if self.session else Cost()
        spent = {"seconds": time.perf_counter() - self._start, **cost_figures(cost)}
        return {name: value + self._earlier.get(name, 0) for name, value in spent.items()}

    def save(self) -> dict[str, float]:
        peaks = {
            "peak_memory_bytes": peak_bytes(),
            "peer_peak_memory_bytes": self.session.peer_peak_bytes if self.session else None,
        }
        self._record.cost = self.totals()
        for name, peak in peaks.items():
            if most := max(peak or 0, self._earlier.get(name, 0)):
                self._record.cost[name] = most
        self._folder.write_record(self._record)
        return dict(self._record.cost)


def run_epochs(
    trainer: "SoRecTrainer", start: Checkpoint | None, folder: RunFolder, meter: Meter, run: Run
) -> Checkpoint:
    """Train until done. However that ends, the last whole epoch is on disk."""
    # An interrupt can land inside a step, so what gets saved is a copy taken between steps.
    latest = saved = start or Checkpoint(trainer.state(), ())
    # The epochs after the checkpoint run again, and are not logged twice.
    logged = run.last_step(f"{EPOCH_PREFIX}seconds")
    save_at, say_at = 0.0, time.monotonic() + LOG_SECONDS
    try:
        with bar("Training", trainer.config.train.epochs - trainer.epoch) as advance:
            while not trainer.done:
                figures = measured_step(trainer, meter.session)
                history = (*latest.history, figures)
                if trainer.epoch > logged:
                    log_epoch(run, history)
                latest = Checkpoint(trainer.state(), history)
                if time.monotonic() >= save_at:
                    save_at, saved = _save(latest, folder, meter), latest
                if time.monotonic() >= say_at:
                    say_at = time.monotonic() + LOG_SECONDS
                    log.info("Epoch %d: %s.", trainer.epoch, _scores(figures))
                advance(1)
    finally:
        if latest is not saved:
            _save(latest, folder, meter)
    return latest


def measured_step(trainer: "SoRecTrainer", graph: Graph | None) -> dict[str, float]:
    """Run one epoch, and return its scores and its costs.

    A protocol sets itself up within the first epoch. That is left out, as the run's totals have it.
    """
    before = _without_setup(graph)
    scores = trainer.step()
    return scores | {name: total - before[name] for name, total in _without_setup(graph).items()}


def cost_figures(cost: Cost) -> dict[str, float]:
    """Return a cost under the names that ``result.json`` and MLflow give it."""
    return asdict(cost) | {"total_bytes": cost.total_bytes}


def _without_setup(graph: Graph | None) -> dict[str, float]:
    """Return running totals of the clock and of the graph's costs, each without the set-up."""
    cost = graph.cost if graph else Cost()
    setup_received_bytes = cost.setup_bytes - cost.setup_sent_bytes
    return {
        "seconds": time.perf_counter() - cost.setup_seconds,
        "secure_seconds": cost.secure_seconds - cost.setup_seconds,
        "sent_bytes": cost.sent_bytes - cost.setup_sent_bytes,
        "received_bytes": cost.received_bytes - setup_received_bytes,
    }


def _save(checkpoint: Checkpoint, folder: RunFolder, meter: Meter) -> float:
    """Write the checkpoint, and return when the next one is due."""
    start = time.monotonic()
    meter.save()
    checkpoint.save(folder / CHECKPOINT)
    end = time.monotonic()
    return end + WORK_PER_CHECKPOINT * (end - start)


def _scores(figures: dict[str, float]) -> str:
    return ", ".join(f"{k} {v:.4f}" for k, v in scores_of(figures).items())
