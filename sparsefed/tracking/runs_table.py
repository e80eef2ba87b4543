"""What the UI's table of runs shows: a few tags in plain words, and the view that selects them."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sparsefed.config.schema import Config

VIEW = "sparsefed"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"  # where the UI's own Share button stores a view
# In pixels, and the score first: on a first visit MLflow's assistant takes a quarter of the window.
_WIDTHS = {
    "tags.`score`": 165,
    "attributes.`Dataset`": 150,
    "tags.`protocol`": 90,
    "tags.`epsilon`": 85,
    "tags.`traffic`": 85,
    "duration": 85,
}
EXPERIMENT_TAGS = {
    # Without this, the UI opens an experiment on its pages for language models.
    "mlflow.experimentKind": "custom_model_development",
    VIEW_TAG: json.dumps(
        {"selectedColumns": [*_WIDTHS], "columnOrder": [*_WIDTHS], "columnWidths": _WIDTHS}
    ),
}
MB = 1e6

# The first of these that a run has logged is its score.
_RATINGS = {"test_rmse": "RMSE {}", "validation_rmse": "RMSE {} (validation)"}
_LISTS = {"test_ndcg_at_10": "NDCG@10 {}", "validation_ndcg_at_10": "NDCG@10 {} (validation)"}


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


def result_tags(config: "Config", metrics: Mapping[str, float]) -> dict[str, str]:
    """Return the columns ``score`` and ``traffic``, and ``epsilon`` if a release has settled it."""
    tags = {"epsilon": f"{metrics['epsilon']:g}"} if "epsilon" in metrics else {}
    for name, text in (_RATINGS if config.model.feedback == "explicit" else _LISTS).items():
        if math.isfinite(metrics.get(name, math.nan)):
            tags["score"] = text.format(f"{metrics[name]:.4f}")
            break
    new = metrics.get("test_new_ndcg_at_10")
    if config.split.new_users and new is not None and tags.get("score", "").startswith("NDCG"):
        tags["score"] += f", new users {new:.4f}"
    if "total_bytes" in metrics:
        tags["traffic"] = f"{metrics['total_bytes'] / MB:,.1f} MB"
    return tags
