"""What the UI's table of runs shows: their names, scores that sort, and tags in words."""

import math
from collections.abc import Mapping
from pathlib import PurePath

from sparsefed.config.data import is_query
from sparsefed.config.schema import Config
from sparsefed.model.modes import mode_of

# The models with no graph. Plain MF has no biases and no blend either, as in the paper.
PLAIN_MF, BLENDED_MF, BIASED_MF = "plain MF", "blended MF", "biased MF"

_LABELS = {"RMSE": "RMSE", "NDCG": "NDCG@10", "new_NDCG": "new users"}
MB = 1e6


def data_name(config: Config) -> str:
    """A short name for the data, which gives away no path."""
    folder = PurePath(config.data.dir.removeprefix("synthetic:")).name
    if folder.strip("."):
        return folder
    ratings = config.data.ratings or "ratings"
    return "query" if is_query(ratings) else PurePath(ratings).name


def run_name(config: Config, what: str | None = None) -> str:
    """Return the name of a job's run, such as "paper-epinions: ins" or "demo: compare".

    ``what`` names the job. A training leaves it out, and is named for its model.
    """
    return config.tracking.run_name or child_name(config, what or model_name(config))


def child_name(config: Config, what: str) -> str:
    """Return the name of a run below a job's own, such as "demo: plain MF"."""
    return f"{config.tracking.run_name or config.name or data_name(config)}: {what}"


def model_name(config: Config) -> str:
    """Return the protocol's name, or for a model with no graph the name of its row in a table."""
    if (mode := mode_of(config)).uses_links:
        return mode.label
    if config.model.biases:
        return BIASED_MF
    return BLENDED_MF if config.model.blend else PLAIN_MF


def scores(config: Config, metrics: Mapping[str, float]) -> dict[str, float]:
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


def result_tags(config: Config, metrics: Mapping[str, float]) -> dict[str, str]:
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
