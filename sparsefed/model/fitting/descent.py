"""Full-batch descent with early stopping. It knows the social term only as a gradient."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.errors import DataError, TrainingError
from sparsefed.model.fitting.objectives import Tables, make_objective
from sparsefed.model.fitting.optimizers import make_optimizer
from sparsefed.model.fitting.plateau import SPREAD, on_plateau

# Scores aim at ratings of at most 10, or at 0 and 1, so a mean size past this is never on its way
# to a good model.
DIVERGED_SCORE = 100.0


class SocialGradient(NamedTuple):
    """All that training needs of the social term."""

    gradient: Callable[[Tensor], Tensor]
    """From the users' vectors to their gradient."""
    curvature: Callable[[], Tensor | float] = float
    """For each user, how fast that gradient grows with the user's own vector. Only ALS asks."""


class Descent:
    """The parameters, the optimiser's state and the best epoch so far."""

    def __init__(self, dataset: Dataset, config: Config) -> None:
        if not len(dataset.train):
            raise DataError("No rating is left to train on. Lower the shares under `split`.")
        self.config = config
        self.objective = make_objective(dataset, config.model)
        self.tables = self.objective.initial(config.seed)
        self.best = Tables(*(table.clone() for table in self.tables))
        self.epoch = self.best_epoch = 0
        self._best_score = self._score = self._score_before = math.inf
        self._spread = math.inf
        self._optimizers = [make_optimizer(table, config.train) for table in self.tables]
        self._dots = self.objective.train.dots(*self.tables)

    @property
    def done(self) -> bool:
        train = self.config.train
        stalled = train.patience is not None and self.epoch - self.best_epoch >= train.patience
        # Adam's first steps overshoot, so an early best is often followed by a long recovery.
        recovering = self._score < self._score_before
        stops = stalled and not recovering and not self._waits_for_growth()
        return stops or self.epoch >= train.epochs

    def gradients(self, social: SocialGradient | None = None) -> Tables:
        """The gradient of the whole loss."""
        gradients = self.objective.gradients(self.tables, self._dots)
        if social is not None:
            factors = self.config.model.factors
            gradients.users[:, :factors] += social.gradient(self.tables.users[:, :factors])
        return gradients

    def step(self, social: SocialGradient | None = None) -> dict[str, float]:
        """Run one epoch and return its figures. If ``social`` fails, nothing has changed."""
        self._update(social)
        self.epoch += 1
        self._dots = self.objective.train.dots(*self.tables)
        if not self._dots.abs().mean() < DIVERGED_SCORE:  # also true of NaN
            self.diverged("the scores have grown without bound")
        figures = self.objective.measure(self.tables, self._dots)
        watched = figures.get(self.objective.watched)
        score = math.inf if watched is None else self.objective.sign * watched
        self._score_before, self._score = self._score, score
        self._spread = figures.get(SPREAD, math.inf)
        if watched is None or score < self._best_score:
            self._best_score, self.best_epoch = score, self.epoch
            for best, table in zip(self.best, self.tables, strict=True):
                best.copy_(table)
        return figures

    def diverged(self, symptom: str, other_mend: str = "") -> NoReturn:
        """Raise the error that says how training diverged, and which setting to lower."""
        train = self.config.train
        adam = ", or use train.optimizer=adam" if train.optimizer == "gd" else ""
        mend = (
            f"Lower train.learning_rate from {train.learning_rate:g} to "
            f"{train.learning_rate / 10:g} or less{adam}."
        )
        if train.optimizer == "als":
            mend = f"Raise model.beta from {self.config.model.beta:g}, or lower model.alpha."
        raise TrainingError(
            f"Training diverged at epoch {self.epoch}: {symptom}. {mend}{other_mend}"
        )

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that the next epochs depend on."""
        return {name: tensor.numpy().copy() for name, tensor in self._tensors().items()} | {
            "epoch": np.array(self.epoch),
            "best_epoch": np.array(self.best_epoch),
            "scores": np.array([self._best_score, self._score, self._score_before]),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from ``state`` exactly as the run that gave it would have."""
        for name, own in self.state().items():
            stored = state.get(name)
            if stored is None or (stored.shape, stored.dtype) != (own.shape, own.dtype):
                raise DataError(
                    f"The checkpoint does not fit this run: its `{name}` is missing or has another "
                    "shape. Resume with the data and settings that it was made with."
                )
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.tensor(state[name]))
        self.epoch, self.best_epoch = int(state["epoch"]), int(state["best_epoch"])
        self._best_score, self._score, self._score_before = state["scores"].tolist()
        self._dots = self.objective.train.dots(*self.tables)
        self._spread = self.objective.measure(self.tables, self._dots).get(SPREAD, math.inf)

    def _update(self, social: SocialGradient | None) -> None:
        for optimizer, gradient in zip(self._optimizers, self.gradients(social), strict=True):
            optimizer.step(gradient, self.epoch + 1)

    def _waits_for_growth(self) -> bool:
        return self.config.train.past_plateau and on_plateau(self._spread)

    def _tensors(self) -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        for side, table, best, optimizer in zip(
            Tables._fields, self.tables, self.best, self._optimizers, strict=True
        ):
            tensors |= {side: table, f"{side}_best": best}
            tensors |= {f"{side}_{name}": tensor for name, tensor in optimizer.state.items()}
        return tensors
