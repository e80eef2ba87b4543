"""The result of a comparison: its rows, its table and its verdict."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

SOCIAL, SHUFFLED = "social model", "shuffled graph"
PLAIN_MF, BIASED_MF, POPULARITY = "plain MF", "biased MF", "popularity"
MEAN, BIASES = "mean rating", "biases alone"

LABELS = {
    "test_rmse": "RMSE",
    "test_mae": "MAE",
    "test_new_rmse": "new-user RMSE",
    "test_ndcg_at_10": "NDCG@10",
    "test_recall_at_10": "recall@10",
    "test_new_ndcg_at_10": "new-user NDCG@10",
    "test_new_recall_at_10": "new-user recall@10",
}
# A gain counts if a one-sided paired t-test over the seeds is this sure of it, and if it is at
# least this share of the control's score. On large sets, far smaller gains pass the test.
CONFIDENCE = 0.95
LEAST_GAIN = 0.002


@dataclass
class Row:
    """One model. Each list has an entry for each seed or fold."""

    name: str
    uses_links: bool = False
    epsilon: float | None = None
    """Set in the rows that ``compare.epsilons`` adds."""
    metrics: list[dict[str, float]] = field(default_factory=list)
    settings: list[dict[str, Any]] = field(default_factory=list)
    secure: list[bool] = field(default_factory=list)
    edges: list[dict[str, str]] = field(default_factory=list)
    """The keys whose best value was the "lowest" or the "highest" that the search tried."""
    improving: list[bool] = field(default_factory=list)
    """Whether the epochs ran out while validation was still gaining."""

    def values(self, metric: str) -> np.ndarray:
        return np.array([seed[metric] for seed in self.metrics if metric in seed])

    def mean(self, metric: str) -> float:
        return float(self.values(metric).mean())

    def spread(self, metric: str) -> float:
        """The standard deviation over the seeds, or 0 for one seed."""
        values = self.values(metric)
        return float(values.std(ddof=1)) if len(values) > 1 else 0.0


@dataclass(frozen=True, repr=False)
class Comparison:
    """What ``compare`` found. Printing it gives the table and the verdict."""

    folder: Path
    rows: list[Row]
    seeds: list[int]
    columns: list[str]
    """The metrics in the table."""
    headline: str
    """The metric that the verdict is about."""
    protocol: str
    stored_release: bool
    notes: list[str]
    mlflow_run_id: str = ""
    folds: int | None = None

    @property
    def unit(self) -> str:
        """What each model has one result for."""
        return "fold" if self.folds else "seed"

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def __repr__(self) -> str:
        return "\n".join([self.table(), "", *self.notes, "", self.verdict])

    def table(self) -> str:
        lines = [["model", *(LABELS[metric] for metric in self.columns), "optimiser", "run"]]
        for row in self.rows:
            chosen = sorted({settings["train.optimizer"] for settings in row.settings})
            cells = [_cell(row, metric) for metric in self.columns]
            lines.append([row.name, *cells, ", ".join(chosen) or "-", self.how_run(row)])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def how_run(self, row: Row) -> str:
        if not row.uses_links:
            return "locally, no links"
        if self.stored_release:
            return "on a stored private release"
        count = sum(row.secure)
        if not count:
            return "in the clear"
        some = f", {count} of {len(row.secure)} {self.unit}s" if count < len(row.secure) else ""
        return f"securely ({self.protocol}){some}"

    @property
    def verdict(self) -> str:
        """One sentence on whether the graph helped."""
        metric, social = self.headline, self[SOCIAL]
        controls = [r for r in self.rows if not r.uses_links and len(r.values(metric))]
        alone = max(controls, key=lambda row: _direction(metric) * row.mean(metric))
        figures = (
            f"{LABELS[metric]} is {social.mean(metric):.4f} with it, "
            f"{self[SHUFFLED].mean(metric):.4f} with a shuffled graph and "
            f"{alone.mean(metric):.4f} for {alone.name}, the best model with no graph"
        )
        if len(social.values(metric)) < 2:
            return f"One seed cannot tell whether the graph helped: {figures}."
        rivals = [self[SHUFFLED], *controls]
        if all(_beats(social, rival, metric) for rival in rivals):
            return f"The graph helped: {figures}."
        if all(_leads(social, rival, metric) for rival in rivals):
            return (
                f"The graph may have helped, but the {self.unit}s vary too much to tell: {figures}."
            )
        if _beats(social, self[SHUFFLED], metric):
            return f"The graph carries a signal, but did not measurably help: {figures}."
        return f"The graph did not measurably help: {figures}."

    def as_dict(self) -> dict[str, Any]:
        rows = [
            asdict(row)
            | {"run": self.how_run(row), "mean": {m: row.mean(m) for m in row.metrics[0]}}
            for row in self.rows
        ]
        return {
            "verdict": self.verdict,
            "metric": self.headline,
            "seeds": self.seeds,
            "folds": self.folds,
            "rows": rows,
            "notes": self.notes,
            "mlflow_run_id": self.mlflow_run_id,
        }


def doubts(rows: list[Row], unit: str, epochs_key: str) -> list[str]:
    """Notes on the models that a longer search, or a longer training, might improve."""
    notes = []
    if edges := [f"  {row.name}: {_edges(row)}" for row in rows if any(row.edges)]:
        notes += [
            f"These best settings lie at the edge of those tried (in so many {unit}s). Raise "
            "compare.trials, or start from a value further out:",
            *edges,
        ]
    if late := [f"{row.name} ({sum(row.improving)})" for row in rows if any(row.improving)]:
        notes.append(
            f"Still improving at the last epoch (in so many {unit}s): {', '.join(late)}. "
            f"Raise {epochs_key}."
        )
    return notes


def _edges(row: Row) -> str:
    counts = Counter(edge for edges in row.edges for edge in edges.items())
    return ", ".join(f"{side} {key} ({count})" for (key, side), count in counts.most_common())


def _cell(row: Row, metric: str) -> str:
    count = len(row.values(metric))
    if not count:
        return "-"
    return f"{row.mean(metric):.4f}" + (f" ± {row.spread(metric):.4f}" if count > 1 else "")


def _direction(metric: str) -> int:
    return -1 if metric.endswith(("rmse", "mae")) else 1


def _leads(row: Row, rival: Row, metric: str) -> bool:
    gain = _direction(metric) * (row.mean(metric) - rival.mean(metric))
    return gain > LEAST_GAIN * rival.mean(metric)


def _beats(row: Row, rival: Row, metric: str) -> bool:
    from scipy.special import stdtrit

    gains = _direction(metric) * (row.values(metric) - rival.values(metric))
    doubt = stdtrit(len(gains) - 1, CONFIDENCE) * gains.std(ddof=1) / np.sqrt(len(gains))
    return _leads(row, rival, metric) and bool(gains.mean() > doubt)
