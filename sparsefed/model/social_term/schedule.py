"""When the social term takes a secure product, and what it uses in between."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.schema import Config
from sparsefed.model.fitting.laplacian import Laplacian

# The mean of all vectors is taken anew once batches have held this share of the table's rows, so
# that a step's work follows the batch and not the table.
RECENTRE_SHARE = 1 / 8
# ALS settles in about ten epochs, so its products are prepared this many at a time.
ALS_PRODUCTS = 6

Multiply = Callable[[np.ndarray, int, bool], np.ndarray]
"""Makes one secure product L·X. It is also told how many are likely to come, this one included,
and whether training may stop before the last."""


class Schedule:
    """Gives L·U to one training: by a secure product every ``refresh`` epochs, else by estimate.

    An epoch has ``epoch_length`` examples. ``estimates`` and ``random_start`` are those of
    ``Laplacian``. At most ``most_planned`` products are announced at a time.
    """

    def __init__(
        self,
        config: Config,
        refresh: float,
        *,
        estimates: bool,
        may_stop_early: bool,
        epoch_length: int = 1,
        most_planned: int | None = None,
        random_start: bool = False,
    ) -> None:
        self._config, self._refresh, self._epoch_length = config, refresh, epoch_length
        self._estimates, self._random_start = estimates, random_start
        self._may_stop_early, self._most_planned = may_stop_early, most_planned
        self._laplacian: Laplacian | None = None
        self._products = 0
        self._examples_since_product = 0
        self._centre: Tensor | None = None
        self._rows_since_centre = 0

    @classmethod
    def for_trainer(cls, config: Config, has_validation: bool) -> Self:
        """The schedule of ``SoRecTrainer``, whose whole table takes one step an epoch."""
        train = config.train
        als, may_stop = train.optimizer == "als", train.patience is not None
        settles_soon = als and may_stop
        return cls(
            config,
            train.refresh,
            estimates=train.refresh > 1 or als,  # ALS needs the degrees
            may_stop_early=may_stop and has_validation and not settles_soon,
            most_planned=ALS_PRODUCTS if settles_soon else None,
            random_start=True,
        )

    @property
    def degrees(self) -> Tensor:
        """The estimate of each user's degree, as a column. It needs a first product."""
        assert self._laplacian is not None
        return self._laplacian.degrees

    def columns(self, factors: int) -> int:
        """The width of each product, for vectors of this length."""
        return self._laplacian_for(factors).columns

    def products_ahead(self) -> tuple[int, bool]:
        """How many products to announce now, and whether training may stop before the last."""
        total = math.ceil(self._config.train.epochs / self._refresh)
        left = total - self._products % total  # a loop may well run past train.epochs
        return min(left, self._most_planned or left), self._may_stop_early

    def go_to(self, epoch: int) -> None:
        """Stand at the start of ``epoch``, as if all before it had had their products."""
        self._products = math.ceil(epoch / self._refresh)
        epochs_since_product = epoch % self._refresh or self._refresh
        self._examples_since_product = math.ceil(epochs_since_product * self._epoch_length)

    def advance(
        self,
        multiply: Multiply,
        table: Tensor,
        weight: float,
        rows: Tensor | None = None,
        examples: int | None = None,
    ) -> Tensor:
        """Take a step of so many ``examples``, or of an epoch. Return ``rows`` of weight·L·U."""
        laplacian = self._laplacian_for(table.shape[1])
        is_due = self._examples_since_product >= self._refresh * self._epoch_length
        if is_due or not laplacian.ready:
            product = laplacian.product(partial(self._multiply, multiply), table)
            self._products += 1
            self._examples_since_product, self._centre = 0, None
            found = torch.from_numpy(product * weight)[_picked(rows)].to(table)
        else:
            found = self._estimate(laplacian, table, rows).mul_(weight)
        self._examples_since_product += self._epoch_length if examples is None else examples
        return found

    def peek(self, table: Tensor, weight: float, rows: Tensor | None = None) -> Tensor:
        """Estimate ``rows`` of weight·L·U, and take no step. It is 0 before the first product."""
        laplacian = self._laplacian_for(table.shape[1])
        if not laplacian.ready:
            return torch.zeros_like(table.detach()[_picked(rows)])
        self._centre = None
        return self._estimate(laplacian, table, rows).mul_(weight)

    def state(self) -> dict[str, np.ndarray]:
        """A copy of what the estimates rest on."""
        return {} if self._laplacian is None else self._laplacian.state()

    def restore(self, state: Mapping[str, np.ndarray], users: int, factors: int) -> None:
        """Take up the ``state`` of a schedule that has had a product."""
        self._laplacian_for(factors).restore(state, users)

    def _multiply(self, multiply: Multiply, x: np.ndarray) -> np.ndarray:
        return multiply(x, *self.products_ahead())

    def _estimate(self, laplacian: Laplacian, table: Tensor, rows: Tensor | None) -> Tensor:
        if self._centre is None or self._rows_since_centre >= RECENTRE_SHARE * len(table):
            self._centre, self._rows_since_centre = laplacian.centre(table), 0
        own = table.detach()[_picked(rows)]
        self._rows_since_centre += len(own)
        return laplacian.estimate(own, self._centre, _picked(rows))

    def _laplacian_for(self, factors: int) -> Laplacian:
        if self._laplacian is not None and self._laplacian.factors != factors:
            self._laplacian, self._products = None, 0  # another table, and so another training
        if self._laplacian is None:
            self._laplacian = Laplacian(self._config, factors, self._estimates, self._random_start)
        return self._laplacian


def _picked(rows: Tensor | None) -> Tensor | slice:
    return slice(None) if rows is None else rows
