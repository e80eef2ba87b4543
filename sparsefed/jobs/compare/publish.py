"""Writes a comparison to its folder and to MLflow."""

from dataclasses import replace

from sparsefed.data.split import Dataset
from sparsefed.jobs.compare.plots import plot_epsilons, plot_models, plot_protocols
from sparsefed.jobs.compare.report import SOCIAL, Comparison
from sparsefed.jobs.train.epochs import cost_figures
from sparsefed.jobs.train.report import model_params
from sparsefed.jobs.trials.fit import Fit
from sparsefed.model.metrics import evaluate
from sparsefed.runs.formats import write_json
from sparsefed.tracking.curves import log_epoch, log_kept_model
from sparsefed.tracking.run import Run

REPORT = "compare.json"


def publish(comparison: Comparison, run: Run) -> Comparison:
    """Write the report and the plots, and return the comparison with its MLflow run's id."""
    folder, social, gain = comparison.folder, comparison[SOCIAL], comparison.gain
    write_json(folder / REPORT, comparison.as_dict())  # before anything can wait for MLflow
    run.artifact(plot_models(comparison, folder / "compare.png"))
    if comparison.paper_table.secure:
        run.artifact(plot_protocols(comparison.paper_table, folder / "protocols.png"))
    if any(row.epsilon for row in comparison.rows):
        run.artifact(plot_epsilons(comparison, folder / "epsilon.png"))
    run.metrics({metric: social.mean(metric) for metric in social.metrics[0]})
    run.metrics({"gain": gain.value, "gain_low": gain.low, "gain_high": gain.high})
    run.metrics({"epsilon_charged": comparison.epsilon_charged})
    page = "\n\n".join([comparison.verdict, f"```\n{comparison.table()}\n```", *comparison.notes])
    run.tags({"verdict": comparison.answer, "mlflow.note.content": page})
    comparison = replace(comparison, mlflow_run_id=run.id)
    run.artifact(write_json(folder / REPORT, comparison.as_dict()))
    return comparison


def log_training(run: Run, fit: Fit, dataset: Dataset, test_scores: dict[str, float]) -> None:
    """Log one compared model's curves, scores and costs, under the names that ``train`` uses."""
    for epoch in range(1, len(fit.history) + 1):
        log_epoch(run, fit.history[:epoch])
    scores = {f"test_{name}": value for name, value in test_scores.items()}
    scores |= evaluate(fit.model, dataset, "validation")
    log_kept_model(run, fit.history, fit.best_epoch, scores, fit.blended)
    run.metrics({"epochs": len(fit.history), "seconds": fit.seconds, **cost_figures(fit.cost)})
    run.params(model_params(dataset, fit.blend_weights))
