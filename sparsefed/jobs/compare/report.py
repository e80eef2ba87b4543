"""The result of a comparison: its rows, its table and its verdict."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsefed.jobs.compare.gain import FEWEST_USERS, Gain, UserTotals, gain_over
from sparsefed.jobs.compare.paper_table import PaperTable
from sparsefed.model.metrics import UserScores
from sparsefed.tracking.runs_table import PLAIN_MF

SOCIAL, SHUFFLED = "social model", "shuffled graph"
POPULARITY, MEAN, BIASES, EASE = "popularity", "mean rating", "biases alone", "EASE"

# The metrics of the first table, and of the one that has users with and without a history apart.
OVERALL = {
    "test_rmse": "RMSE",
    "test_mae": "MAE",
    "test_ndcg_at_10": "NDCG@10",
    "test_recall_at_10": "recall@10",
}
APART = {
    "test_history_rmse": "RMSE with a history",
    "test_new_rmse": "new-user RMSE",
    "test_history_ndcg_at_10": "NDCG@10 with a history",
    "test_new_ndcg_at_10": "new-user NDCG@10",
}
LABELS = OVERALL | APART | {"test_new_recall_at_10": "new-user recall@10"}
# Two trainings differ a little by luck alone, and on a large set the interval shows even that. So
# a gain counts only from this share of the control's score.
LEAST_GAIN = 0.002


@dataclass
class ModelResults:
    """One model's line in the table. Each list has an entry for each seed or fold."""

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

    by_user: dict[str, list[UserTotals]] = field(default_factory=dict, repr=False)
    """RMSE and NDCG for each user, from which the intervals come."""

    def add_scores(self, scores: dict[str, UserScores]) -> None:
        """Record one more seed's scores on the test part."""
        self.metrics.append({f"test_{name}": its.mean() for name, its in scores.items()})
        for name, its in scores.items():
            if name.endswith(("rmse", "ndcg_at_10")):
                self.by_user.setdefault(f"test_{name}", []).append(UserTotals.of(its))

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
    rows: list[ModelResults]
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
    twin: str = PLAIN_MF
    """The control that differs from the social model in the graph alone."""
    epsilon_charged: float = 0.0
    epsilon_left: float | None = None
    paper_table: PaperTable = field(default_factory=PaperTable)
    """The trainings under ``compare.protocols``."""
    _gains: dict[tuple[str, ...], Gain] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        """What each model has one result for."""
        return "fold" if self.folds else "seed"

    def __getitem__(self, name: str) -> ModelResults:
        return {row.name: row for row in self.rows}[name]

    def __repr__(self) -> str:
        return "\n\n".join([self.table(), "\n".join(self.notes), self.verdict])

    def table(self) -> str:
        """Each model's scores, after the paper's table if ``compare.protocols`` asked for one."""
        if not (paper := self.paper_table).secure:
            return self._models_table()
        cells = paper.cells(self.headline, LABELS[self.headline])
        return f"{_aligned(cells)}\n{paper.caption(self.unit)}\n\n{self._models_table()}"

    def _models_table(self) -> str:
        """Users with and without a history follow all users, with the gain for each."""
        first = [metric for metric in self.columns if metric in OVERALL] or self.columns
        lines = self._lines(first)
        optimisers = [{s.get("train.optimizer", "-") for s in row.settings} for row in self.rows]
        lines[0] += ["optimiser", "run"]
        for line, row, used in zip(lines[1:], self.rows, optimisers, strict=True):
            line += [", ".join(sorted(used)) or "-", self.how_run(row)]
        if not (apart := [metric for metric in self.columns if metric not in first]):
            return _aligned(lines)
        # A gain over a score of 0 has no size.
        judged = [m for m in self._judged if m in apart and self[self.twin].mean(m) > 0]
        gains = [[f"Gain in {LABELS[m]}:", str(self.gain_in(m))] for m in judged]
        return "\n\n".join(map(_aligned, filter(None, [lines, self._lines(apart), gains])))

    def _lines(self, metrics: list[str]) -> list[list[str]]:
        cells = [[row.name, *(_cell(row, metric) for metric in metrics)] for row in self.rows]
        return [["model", *(LABELS[metric] for metric in metrics)], *cells]

    @property
    def _judged(self) -> list[str]:
        """The headline's measure, for each group of users that the table shows."""
        measure = "rmse" if self.headline.endswith("rmse") else "ndcg_at_10"
        return [metric for metric in self.columns if metric.endswith(measure)]

    def how_run(self, row: ModelResults) -> str:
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
    def gain(self) -> Gain:
        """The social model's gain in the headline metric over the best control."""
        return self.gain_in(self.headline)

    def gain_in(self, metric: str, *controls: str) -> Gain:
        """The social model's gain in an RMSE or an NDCG over the best of these controls, or all."""
        names = controls or [SHUFFLED, *(row.name for row in self._without_links(metric))]
        if (key := (metric, *names)) not in self._gains:
            own, *rivals = (self[name].by_user[metric] for name in (SOCIAL, *names))
            self._gains[key] = gain_over(own, rivals)
        return self._gains[key]

    def _without_links(self, metric: str) -> list[ModelResults]:
        return [row for row in self.rows if not row.uses_links and metric in row.by_user]

    @property
    def answer(self) -> str:
        """Whether the graph helped, in a few words."""
        if self.gain.users < FEWEST_USERS:
            return "Too few users were scored to judge the graph"
        if self.gain.low > 0:
            counts = self.gain.value >= LEAST_GAIN
            return "The graph helped" if counts else "The graph's gain is too small to count"
        signal = self.gain_in(self.headline, SHUFFLED, self.twin)
        if signal.low > 0 and signal.value >= LEAST_GAIN:
            return "The graph carries a signal, but did not measurably help"
        return "The graph did not measurably help"

    @property
    def verdict(self) -> str:
        """The answer, and the figures behind it."""
        metric, sign = self.headline, 1 if self.headline.endswith("rmse") else -1
        alone = min(self._without_links(metric), key=lambda row: sign * row.mean(metric))
        return (
            f"{self.answer}: {LABELS[metric]} is {self[SOCIAL].mean(metric):.4f} with it, "
            f"{self[SHUFFLED].mean(metric):.4f} with a shuffled graph and "
            f"{alone.mean(metric):.4f} for {alone.name}, the best model with no graph. "
            f"The gain over the best control is {self.gain}."
        )

    def as_dict(self) -> dict[str, Any]:
        rows = [
            {name: value for name, value in vars(row).items() if name != "by_user"}
            | {"run": self.how_run(row), "mean": {m: row.mean(m) for m in row.metrics[0]}}
            for row in self.rows
        ]
        return {
            "verdict": self.verdict,
            "metric": self.headline,
            "gain": asdict(self.gain),
            "gains": {
                metric: {
                    "best_control": asdict(self.gain_in(metric)),
                    "shuffled_graph": asdict(self.gain_in(metric, SHUFFLED)),
                }
                for metric in self._judged
            },
            "privacy": {"epsilon_charged": self.epsilon_charged, "epsilon_left": self.epsilon_left},
            "seeds": self.seeds,
            "folds": self.folds,
            "rows": rows,
            "protocols": self.paper_table.as_list(),
            "notes": self.notes,
            "mlflow_run_id": self.mlflow_run_id,
        }


def search_notes(rows: list[ModelResults], unit: str, epochs_key: str) -> list[str]:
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


def _edges(row: ModelResults) -> str:
    counts = Counter(edge for edges in row.edges for edge in edges.items())
    return ", ".join(f"{side} {key} ({count})" for (key, side), count in counts.most_common())


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(row: ModelResults, metric: str) -> str:
    count = len(row.values(metric))
    if not count:
        return "-"
    return f"{row.mean(metric):.4f}" + (f" ± {row.spread(metric):.4f}" if count > 1 else "")
