"""The end of a training: its model, scores and costs, in the run's folder and in MLflow."""

import logging
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from sparsefed.data.split import Dataset
from sparsefed.jobs.plots import plot_curves
from sparsefed.jobs.train.epochs import Meter
from sparsefed.model.advice import advice
from sparsefed.model.controls.baselines import baselines
from sparsefed.model.metrics import evaluate
from sparsefed.model.saved import Model
from sparsefed.runs.checkpoint import Checkpoint
from sparsefed.runs.folder import CURVES, MODEL, RESULT, RunFolder
from sparsefed.runs.formats import write_json
from sparsefed.runs.result import Result
from sparsefed.tracking.curves import log_kept_model
from sparsefed.tracking.run import Run

if TYPE_CHECKING:
    from sparsefed.model.trainer import SoRecTrainer

log = logging.getLogger(__name__)


def publish(
    trainer: "SoRecTrainer",
    model: Model,
    end: Checkpoint,
    folder: RunFolder,
    meter: Meter,
    run: Run,
) -> Result:
    """Save the model, score it, warn of a poor training, and log it all."""
    dataset, best_epoch = trainer.dataset, trainer.best_epoch
    model.save(folder / MODEL)
    run.model(folder / MODEL)
    history = {name: [epoch[name] for epoch in end.history] for name in end.history[0]}
    metrics = evaluate(model, dataset, "test") | evaluate(model, dataset, "validation")
    blended = any(trainer.blend_weights.values())
    blended_rmse = metrics.get("validation_rmse") if blended else None
    run.artifact(plot_curves(history, folder / CURVES, best_epoch, blended_rmse))
    others: dict[str, float] = {}
    if model.feedback == "explicit":
        others = baselines(dataset, "test" if len(dataset.test) else "validation")
    trust = trainer.reader.decoder.trust if trainer.reader else 1.0
    for warning in advice(trainer.config, end.history, metrics, others, trust, dataset):
        log.warning("%s", warning)
    others = others if len(dataset.test) else {}
    cost = {"epochs": end.epoch, **meter.save()}
    privacy = trainer.mode.privacy_report(trainer.release)
    spent = {name: value for name, value in privacy.items() if name != "release"}
    log_kept_model(run, end.history, best_epoch, metrics, blended)
    run.metrics({**others, **cost, **spent})
    run.params(model_params(dataset, trainer.blend_weights))
    result = Result(folder.path, sizes(dataset), metrics, cost, best_epoch, "", others, privacy)
    write_json(folder / RESULT, result.as_dict())
    return result


def sizes(dataset: Dataset) -> dict[str, int]:
    ratings = len(dataset.train) + len(dataset.validation) + len(dataset.test)
    return {"users": len(dataset.users), "items": len(dataset.items), "ratings": ratings}


def model_params(dataset: Dataset, blend_weights: Mapping[str, float]) -> dict[str, float]:
    """Return the data's sizes and the blend's weights, as MLflow's parameters."""
    # The weights' names have signs that MLflow refuses.
    weights = {"blend." + re.sub(r"\W+", "_", name): w for name, w in blend_weights.items()}
    return {**sizes(dataset), **weights}
