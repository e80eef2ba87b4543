"""The rows of a comparison that have no vectors: popularity, the mean, biases alone and EASE."""

import numpy as np

from sparsefed.compute.memory import limit_bytes
from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.jobs.compare.report import BIASES, EASE, MEAN, POPULARITY, ModelResults
from sparsefed.model.controls.baselines import baseline_errors
from sparsefed.model.controls.ease import ease_bytes, tuned_ease
from sparsefed.model.metrics import (
    UserScores,
    best_scored,
    error_scores,
    list_scores,
    most_popular,
)


class Baselines:
    """Scores those models on each split in turn."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._rows: dict[str, ModelResults] = {}
        self._ease_split: Dataset | None = None
        self._ease_scores: dict[str, UserScores] = {}
        self._ease_penalty = 0.0

    @property
    def rows(self) -> list[ModelResults]:
        return list(self._rows.values())

    def score(self, dataset: Dataset, popularity: np.ndarray) -> None:
        """Add each row's scores on the test part of one more split."""
        self._row(POPULARITY).add_scores(list_scores(most_popular(popularity), dataset, "test"))
        if self._config.model.feedback == "explicit":
            errors = baseline_errors(dataset, "test")
            self._row(MEAN).add_scores(error_scores(errors["mean"], dataset, "test"))
            self._row(BIASES).add_scores(error_scores(errors["biases"], dataset, "test"))
        elif ease_bytes(dataset) <= limit_bytes(self._config.compute):
            self._score_ease(dataset)

    def _score_ease(self, dataset: Dataset) -> None:
        if dataset is not self._ease_split:  # EASE is slow, and seeds may share one split
            ease, self._ease_penalty = tuned_ease(dataset)
            self._ease_scores = list_scores(best_scored(ease.score_rows), dataset, "test")
            self._ease_split = dataset
        self._row(EASE).add_scores(self._ease_scores)
        self._row(EASE).settings.append({"penalty": self._ease_penalty})

    def _row(self, name: str) -> ModelResults:
        return self._rows.setdefault(name, ModelResults(name))
