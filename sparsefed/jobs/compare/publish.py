"""Writes a finished comparison to its folder and to MLflow."""

from dataclasses import replace

from sparsefed.jobs.compare.plots import plot_epsilons, plot_models
from sparsefed.jobs.compare.report import SOCIAL, Comparison
from sparsefed.runs.formats import write_json
from sparsefed.tracking.run import Run

REPORT = "compare.json"


def publish(comparison: Comparison, run: Run) -> Comparison:
    """Write the report and the plots, and return the comparison with its MLflow run's id."""
    folder, social, gain = comparison.folder, comparison[SOCIAL], comparison.gain
    write_json(folder / REPORT, comparison.as_dict())  # before anything can wait for MLflow
    run.artifact(plot_models(comparison, folder / "compare.png"))
    if any(row.epsilon for row in comparison.rows):
        run.artifact(plot_epsilons(comparison, folder / "epsilon.png"))
    run.metrics({metric: social.mean(metric) for metric in social.metrics[0]})
    run.metrics({"gain": gain.value, "gain_low": gain.low, "gain_high": gain.high})
    run.metrics({"epsilon_charged": comparison.epsilon_charged})
    page = f"{comparison.verdict}\n\n```\n{comparison.table()}\n```"
    run.tags({"verdict": comparison.answer, "mlflow.note.content": page})
    comparison = replace(comparison, mlflow_run_id=run.id)
    run.artifact(write_json(folder / REPORT, comparison.as_dict()))
    return comparison
