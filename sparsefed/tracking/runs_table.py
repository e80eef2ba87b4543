"""What the UI's table of runs shows: scores that sort, tags in words, and the view of them."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparsefed.config.schema import Config

VIEW = "sparsefed"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"  # where the UI's own Share button stores a view
# In pixels, with the scores first, since MLflow's assistant takes a quarter of the window.
# The metrics sort as numbers. The tag ``score`` gives any job's result in words.
_WIDTHS = {
    "metrics.`RMSE`": 80,
    "metrics.`NDCG`": 80,
    "metrics.`new_NDCG`": 105,
    "tags.`epsilon`": 85,
    "tags.`protocol`": 90,
    "tags.`traffic`": 85,
    "duration": 85,
    "attributes.`Dataset`": 135,
    "tags.`score`": 240,
    "tags.`verdict`": 200,
}
EXPERIMENT_TAGS = {
    # Without this, the UI opens an experiment on its pages for language models.
    "mlflow.experimentKind": "custom_model_development",
    VIEW_TAG: json.dumps(
        {"selectedColumns": [*_WIDTHS], "columnOrder": [*_WIDTHS], "columnWidths": _WIDTHS}
    ),
}
_LABELS = {"RMSE": "RMSE", "NDCG": "NDCG@10", "new_NDCG": "new users"}
MB = 1e6


def data_name(config: "Config") -> str:
    """A short name for the data, which gives away no path."""
    folder = PurePath(config.data.dir.removeprefix("synthetic:")).name
    return folder if folder.strip(".") else PurePath(config.data.ratings or "ratings").name


def setting_tags(config: "Config") -> dict[str, str]:
    """Return the columns ``protocol`` and ``epsilon``, as far as the config settles them."""
    if config.model.kind == "mf":
        return {"protocol": "none (mf)", "epsilon": "0"}
    if config.privacy.release == "exact":
        return {"protocol": config.protocol.name, "epsilon": "∞ (exact)"}
    epsilon = config.privacy.epsilon
    return {"protocol": "tallies"} | ({} if epsilon is None else {"epsilon": f"{epsilon:g}"})


def scores(config: "Config", metrics: Mapping[str, float]) -> dict[str, float]:
    """Return the columns that sort: what the model was trained for, on the test part if it has one.

    A model of ratings has an NDCG too, but a poor one that would only mislead beside the others.
    """
    names = {"RMSE": "rmse"} if config.model.feedback == "explicit" else {"NDCG": "ndcg_at_10"}
    if "NDCG" in names and config.split.new_users:
        names["new_NDCG"] = "new_ndcg_at_10"
    found = {column: metrics.get(f"{_part(metrics)}_{name}") for column, name in names.items()}
    return {
        column: round(x, 4) for column, x in found.items() if x is not None and math.isfinite(x)
    }


def result_tags(config: "Config", metrics: Mapping[str, float]) -> dict[str, str]:
    """Return the columns ``score`` and ``traffic``, and ``epsilon`` if a release has settled it."""
    tags = {"epsilon": f"{metrics['epsilon']:g}"} if "epsilon" in metrics else {}
    if found := scores(config, metrics):
        tags["score"] = ", ".join(f"{_LABELS[name]} {value:.4f}" for name, value in found.items())
        tags["score"] += " (validation)" * (_part(metrics) == "validation")
    if "total_bytes" in metrics:
        tags["traffic"] = f"{metrics['total_bytes'] / MB:,.1f} MB"
    return tags


def _part(metrics: Mapping[str, float]) -> str:
    tested = any(name.startswith("test_") and math.isfinite(x) for name, x in metrics.items())
    return "test" if tested else "validation"
