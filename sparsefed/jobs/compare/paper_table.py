"""The paper's table: the social model under each of ``compare.protocols``, beside plain MF."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Self

from sparsefed.data.split import Dataset
from sparsefed.jobs.trials.fit import Fit, History
from sparsefed.model.metrics import rating_metrics
from sparsefed.party.graph import Cost
from sparsefed.protocols.forecast import size
from sparsefed.tracking.runs_table import PLAIN_MF

CLEAR = "in the clear"


@dataclass(frozen=True)
class Training:
    """What the table and its plot need of one training."""

    protocol: str
    test_scores: dict[str, float]
    blended_rmse: float | None
    """The validation RMSE after the blend, if that changed the model."""
    history: History
    best_epoch: int
    cost: Cost

    @classmethod
    def of(cls, fit: Fit, dataset: Dataset, test_scores: dict[str, float]) -> Self:
        validation = rating_metrics(fit.model, dataset, "validation") if fit.blended else {}
        return cls(
            protocol=fit.config.protocol.name,
            test_scores={f"test_{name}": value for name, value in test_scores.items()},
            blended_rmse=validation.get("rmse"),
            history=fit.history,
            best_epoch=fit.best_epoch,
            cost=fit.cost,
        )


@dataclass
class PaperTable:
    """Each line is a list of trainings, one for each split that ran securely."""

    secure: dict[str, list[Training]] = field(default_factory=dict)
    """By the protocol's name."""
    clear: list[Training] = field(default_factory=list)
    """The same model with no protocol. There is none where the links are remote."""
    plain_mf: list[Training] = field(default_factory=list)

    def add_secure(self, training: Training) -> None:
        self.secure.setdefault(training.protocol, []).append(training)

    @property
    def lines(self) -> dict[str, list[Training]]:
        """Every line that has trainings, by its name."""
        lines = self.secure | {CLEAR: self.clear, PLAIN_MF: self.plain_mf}
        return {name: trainings for name, trainings in lines.items() if trainings}

    def cells(self, metric: str, label: str) -> list[list[str]]:
        """Return the table as text, with the score ``metric`` under the heading ``label``."""
        table = [["model", label, "products", "secure seconds", "traffic", "of which set-up"]]
        for name, trainings in self.lines.items():
            costs = ["-"] * 4
            if name in self.secure:
                cost = mean_cost(trainings)
                costs = [f"{cost.products:,}", f"{cost.secure_seconds:,.1f}"]
                costs += [size(cost.total_bytes), size(cost.setup_bytes)]
            model = name if name == PLAIN_MF else f"social model, {name}"
            table.append([model, f"{_mean_score(trainings, metric):.4f}", *costs])
        return table

    def caption(self, unit: str) -> str:
        """Return what the table's figures are of, and whether the protocols changed the model."""
        splits = len(self.plain_mf)
        first = f"the first {unit}" if splits == 1 else f"mean of the first {splits} {unit}s"
        caption = f"Test part, {first}. Plain MF has no graph, no biases and no blend."
        if not self.clear:
            return caption
        expected = [training.test_scores for training in self.clear]
        differing = [
            name
            for name, trainings in self.secure.items()
            if [training.test_scores for training in trainings] != expected
        ]
        if differing:
            return f"{caption}\nThe clear run's scores DIFFER under {', '.join(differing)}."
        return f"{caption}\nEvery secure run has exactly the scores of the clear run."

    def as_list(self) -> list[dict[str, Any]]:
        """Return ``protocols`` in ``compare.json``."""
        entries = []
        for name, trainings in self.secure.items():
            cost = mean_cost(trainings)
            entries.append(
                {
                    "name": name,
                    "test_rmse": _mean_score(trainings, "test_rmse"),
                    "test_ndcg_at_10": _mean_score(trainings, "test_ndcg_at_10"),
                    "clear_test_rmse": _mean_score(self.clear, "test_rmse"),
                    "plain_mf_test_rmse": _mean_score(self.plain_mf, "test_rmse"),
                    "products": cost.products,
                    "secure_seconds": cost.secure_seconds,
                    "total_bytes": cost.total_bytes,
                    "setup_seconds": cost.setup_seconds,
                    "setup_bytes": cost.setup_bytes,
                }
            )
        return entries


def mean_cost(trainings: list[Training]) -> Cost:
    """Return the mean cost of one training. Counts of bytes and products stay whole."""
    total = sum((training.cost for training in trainings), Cost())
    means = {
        name: value // len(trainings) if isinstance(value, int) else value / len(trainings)
        for name, value in vars(total).items()
    }
    return Cost(**means)


def _mean_score(trainings: list[Training], metric: str) -> float | None:
    scores = [each.test_scores[metric] for each in trainings if metric in each.test_scores]
    return fmean(scores) if scores else None
