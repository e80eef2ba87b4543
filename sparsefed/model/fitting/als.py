"""Alternating least squares: an epoch solves for all users' rows, and then for all items'.

With the other side fixed, each row has a small least-squares problem of its own. A few steps of
conjugate gradients from the current row solve it nearly, for all rows at once and with no
factors × factors matrix for each (Takács, Pilászy and Tikk, RecSys 2011).
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset
from sparsefed.model.fitting.descent import Descent, SocialGradient

SOLVER_STEPS = 3
# Training has settled once an epoch moves the training figure, and gains on validation, by less
# than these shares, and the vectors grow by less than the last.
SETTLED_TRAINING, SETTLED_VALIDATION, SETTLED_GROWTH = 0.01, 5e-4, 0.2
FEWEST_EPOCHS = 4  # vectors first shrink from their random start, and only then grow
TINY = 1e-30


class AlternatingLeastSquares(Descent):
    """A ``Descent`` that needs no learning rate, and stops once it has settled."""

    def __init__(self, dataset: Dataset, config: Config) -> None:
        super().__init__(dataset, config)
        self._before = self._latest = np.full(2, math.inf)  # the training figure and the spread

    @property
    def done(self) -> bool:
        (loss_before, _), (loss, _) = self._before.tolist(), self._latest.tolist()
        gaining = self._score_before - self._score > SETTLED_VALIDATION * abs(self._score)
        settled = abs(loss_before - loss) <= SETTLED_TRAINING * loss and not gaining
        may_stop = self.config.train.patience is not None and not self._waits_for_growth()
        return super().done or (may_stop and settled)

    def step(self, social: SocialGradient | None = None) -> dict[str, float]:
        figures = super().step(social)
        latest = np.array([figures[self.objective.trained], self._spread])
        self._before, self._latest = self._latest, latest
        return figures

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"settling": np.array([self._before, self._latest])}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        super().restore(state)
        self._before, self._latest = state["settling"]

    def _waits_for_growth(self) -> bool:
        growing = self._latest[1] > (1 + SETTLED_GROWTH) * self._before[1]
        return self.epoch < FEWEST_EPOCHS or bool(growing and self.config.train.past_plateau)

    def _update(self, social: SocialGradient | None) -> None:
        objective, (users, items) = self.objective, self.tables
        train, factors = objective.train, self.config.model.factors
        own = _LeastSquares(self, items, train.sum_by_user, lambda rows: train.dots(rows, items))
        gradient = own.gradient(users).mul_(objective.active)
        if social is not None:  # friends count as fixed while each user moves
            gradient[:, :factors] += social.gradient(users[:, :factors])
            own.penalties = own.penalties * objective.active
            own.penalties[:, :factors] += social.curvature()
        own.solve(users, gradient, constant_column=-1)
        active = users * objective.active
        own = _LeastSquares(self, active, train.sum_by_item, lambda rows: train.dots(active, rows))
        own.solve(items, own.gradient(items), constant_column=-2)


class _LeastSquares:
    """The least-squares problems of one side's rows, given the ``other`` side's table."""

    def __init__(
        self,
        descent: Descent,
        other: Tensor,
        sum_pairs: Callable[[Tensor, Tensor], Tensor],
        dots: Callable[[Tensor], Tensor],
    ) -> None:
        self._other, self._sum_pairs, self._dots = other, sum_pairs, dots
        self._weights, self._targets, everywhere = descent.objective.least_squares()
        self._gram = everywhere * (other.T @ other) if everywhere else None
        self._biases = descent.config.model.biases
        self.penalties = descent.objective.penalties

    def gradient(self, rows: Tensor) -> Tensor:
        return self._times_hessian(rows, self._targets)

    def solve(self, rows: Tensor, gradient: Tensor, constant_column: int) -> None:
        """Move ``rows`` toward the minimum, in place. Overwrites ``gradient``."""
        diagonal = self._sum_pairs(self._weights, self._other.square()).add_(self.penalties)
        if self._gram is not None:
            diagonal += self._gram.diagonal()
        scales = diagonal.clamp_(min=1e-6).reciprocal_()
        if self._biases:
            scales[:, constant_column] = 0
        direction, last_size = None, None
        for _ in range(SOLVER_STEPS):
            scaled = gradient * scales
            size = torch.linalg.vecdot(gradient, scaled)[:, None]
            if direction is not None and last_size is not None:
                scaled.addcmul_(direction, size / (last_size + TINY))
            direction, last_size = scaled, size
            bent = self._times_hessian(direction)
            curvature = torch.linalg.vecdot(direction, bent)[:, None]
            length = torch.where(curvature > TINY, size / curvature, 0)
            rows.addcmul_(direction, length, value=-1)
            gradient.addcmul_(bent, length, value=-1)

    def _times_hessian(self, rows: Tensor, targets: Tensor | float = 0.0) -> Tensor:
        errors = self._dots(rows).mul_(self._weights).sub_(targets)
        total = self._sum_pairs(errors, self._other).addcmul_(rows, self.penalties)
        return total if self._gram is None else total.addmm_(rows, self._gram)


def make_descent(dataset: Dataset, config: Config) -> Descent:
    """The training loop for ``train.optimizer``."""
    kind = AlternatingLeastSquares if config.train.optimizer == "als" else Descent
    return kind(dataset, config)
