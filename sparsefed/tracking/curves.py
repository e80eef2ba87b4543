"""The curves of a training in MLflow. ``train`` and ``compare`` both log through here.

There are two kinds. ``epoch_validation_rmse`` and its like have every epoch that ran, even those
that were thrown away. ``validation_rmse`` and its like follow the model that was kept: they end at
its epoch, or one step later with its score after the blend.
"""

from collections.abc import Mapping, Sequence

from sparsefed.tracking.run import Run

Epochs = Sequence[Mapping[str, float]]
"""The scores and costs of each epoch."""

EPOCH_COSTS = ("seconds", "secure_seconds", "sent_bytes", "received_bytes")
RMSE = "validation_rmse"
EPOCH_PREFIX = "epoch_"  # which also keeps these curves together in the UI


def log_epoch(run: Run, epochs: Epochs) -> None:
    """Log the last of ``epochs``. A cost that no epoch has had would be a chart of zeros."""
    unused = [name for name in EPOCH_COSTS if not any(epoch[name] for epoch in epochs)]
    figures = {name: value for name, value in epochs[-1].items() if name not in unused}
    run.metrics({EPOCH_PREFIX + name: value for name, value in figures.items()}, len(epochs))


def log_kept_model(
    run: Run, epochs: Epochs, best_epoch: int, scores: Mapping[str, float], blended: bool
) -> None:
    """Log the finished model's ``scores``, and the curves that lead to it.

    ``blended`` is whether the blend changed the model after ``best_epoch``.
    """
    path = [scores_of(epoch) for epoch in epochs[:best_epoch]]
    kept, others = path[-1], dict(scores)
    marks = {f"kept_{name}": value for name, value in kept.items() if name.startswith("validation")}
    run.metrics(marks, best_epoch)
    if RMSE in kept:
        finished = others.pop(RMSE)  # it ends its curve, and so is the run's latest value
        if blended:
            others["blend_rmse_change"] = finished - kept[RMSE]
            path.append({})
        path[-1][RMSE] = finished
    for step, figures in enumerate(path, start=1):
        run.metrics(figures, step)
    run.metrics(others | {"best_epoch": best_epoch})


def scores_of(epoch: Mapping[str, float]) -> dict[str, float]:
    """Return an epoch's figures without its costs."""
    return {name: value for name, value in epoch.items() if name not in EPOCH_COSTS}
