"""The part of the loss that the rating party computes alone, and its gradient.

Both sides' parameters are tables with one row for each user or item. With biases, a user's row is
(vector, bias, 1) and an item's is (vector, 1, bias), so that one dot product gives the score.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sparsefed.config.model import ModelConfig
from sparsefed.data.split import Dataset
from sparsefed.model.fitting.pairs import Pairs
from sparsefed.model.fitting.plateau import SPREAD

# Enough to break the symmetry between factors, and small beside any signal.
INITIAL_SPREAD = 0.03
# The defaults suit five stars. A scale whose largest size is outside this range is trained as if
# it ended at five.
USUAL_TOP_RATING = (2.0, 10.0)
STARS = 5.0


def rating_unit(scale: tuple[float, float]) -> float:
    """What ratings on this scale are divided by for training."""
    top = max(abs(end) for end in scale)
    return top / STARS if top and not USUAL_TOP_RATING[0] <= top <= USUAL_TOP_RATING[1] else 1.0


class Tables(NamedTuple):
    users: Tensor
    items: Tensor


class Objective(ABC):
    """The loss on the ratings, plus ½·penalty·value² for each parameter of a user with a history
    or of an item.
    """

    trained: str
    """The measure of the training part."""
    watched: str
    """The validation measure that early stopping follows."""
    sign: int
    """1 where that measure should fall, -1 where it should rise."""

    def __init__(self, dataset: Dataset, config: ModelConfig) -> None:
        shape = len(dataset.users), len(dataset.items)
        self.config = config
        self.train = Pairs(dataset.train, shape)
        self.validation = Pairs(dataset.validation, shape)
        self.has_history = self.train.user_counts > 0
        self.offset = 0.0
        self.unit = 1.0
        self.active = self.has_history[:, None].float()
        bias = [config.user_bias_penalty, config.item_bias_penalty] if config.biases else []
        self.penalties = torch.tensor([config.beta] * config.factors + bias).float()

    def initial(self, seed: int) -> Tables:
        """Seeded starting values."""
        random = np.random.default_rng(seed)
        factors = self.config.factors
        tables = []
        for rows, centre, extra in zip(
            self.train.shape, self._centres(), ([0, 1], [1, 0]), strict=True
        ):
            table = torch.empty(rows, len(self.penalties), dtype=torch.float32)
            noise = torch.from_numpy(random.standard_normal((rows, factors), np.float32))
            table[:, :factors] = noise * INITIAL_SPREAD + centre
            if self.config.biases:
                table[:, factors:] = torch.tensor(extra)
            tables.append(table)
        return Tables(*tables)

    def gradients(self, tables: Tables, dots: Tensor) -> Tables:
        """The gradient at ``tables``, given their dot products over the training pairs."""
        users, items = self._data_gradients(tables, dots)
        users.addcmul_(tables.users, self.penalties).mul_(self.active)
        items.addcmul_(tables.items, self.penalties)
        if self.config.biases:
            users[:, -1] = items[:, -2] = 0
        return Tables(users, items)

    @abstractmethod
    def measure(self, tables: Tables, dots: Tensor) -> dict[str, float]:
        """This epoch's figures. ``watched`` is among them if there is data for it."""

    @abstractmethod
    def untrained_item(self, items: Tensor) -> Tensor:
        """The row that stands for an item with no training data."""

    @abstractmethod
    def least_squares(self) -> tuple[Tensor, Tensor, float]:
        """The ratings' loss as (a, b, w): Σ (½·a·score² - b·score) over the training pairs, plus
        ½·w·Σ score² over all pairs."""

    def _centres(self) -> tuple[float, float]:
        return 0.0, 0.0

    @abstractmethod
    def _data_gradients(self, tables: Tables, dots: Tensor) -> Tables: ...


class ExplicitObjective(Objective):
    """½ Σ (rating - score)² over the rated pairs."""

    trained, watched, sign = "train_rmse", "validation_rmse", 1

    def __init__(self, dataset: Dataset, config: ModelConfig) -> None:
        super().__init__(dataset, config)
        self.unit = rating_unit(dataset.scale)
        self._mean = float(dataset.train.value.mean(dtype=np.float64))
        self.offset = self._mean if config.biases else 0.0
        self._targets = (self.train.values - self.offset) / self.unit
        self._held_targets = (self.validation.values - self.offset) / self.unit
        self._low, self._high = ((end - self.offset) / self.unit for end in dataset.scale)
        self._target_spread = float(self._targets.std(correction=0)) or 1.0
        self._rated = (self.train.item_counts > 0).float()
        self._unrated = torch.nonzero(self.train.item_counts == 0)[:, 0]

    def measure(self, tables: Tables, dots: Tensor) -> dict[str, float]:
        figures = {self.trained: self._rmse(dots, self._targets), SPREAD: self._spread(tables)}
        if len(self.validation):
            items = tables.items
            if len(self._unrated):
                items = items.index_put((self._unrated,), self.untrained_item(items))
            held = self.validation.dots(tables.users, items)
            figures[self.watched] = self._rmse(held, self._held_targets)
        return figures

    def untrained_item(self, items: Tensor) -> Tensor:
        return self._rated @ items / self._rated.sum()

    def least_squares(self) -> tuple[Tensor, Tensor, float]:
        return torch.ones_like(self._targets), self._targets, 0.0

    def _centres(self) -> tuple[float, float]:
        # Every first score is near the mean rating.
        size = math.sqrt(abs(self._mean - self.offset) / self.unit / self.config.factors)
        return size, math.copysign(size, self._mean)

    def _data_gradients(self, tables: Tables, dots: Tensor) -> Tables:
        errors = dots - self._targets
        return Tables(
            self.train.sum_by_user(errors, tables.items),
            self.train.sum_by_item(errors, tables.users),
        )

    def _spread(self, tables: Tables) -> float:
        """How much scores vary beyond what biases could express, as a share of how ratings do."""
        covariances = []
        for table, counts in zip(
            tables, (self.train.user_counts, self.train.item_counts), strict=True
        ):
            shares = (counts / len(self.train)).float()
            centred = table - shares @ table
            covariances.append(centred.T @ (centred * shares[:, None]))
        return math.sqrt(abs((covariances[0] * covariances[1]).sum())) / self._target_spread

    def _rmse(self, dots: Tensor, targets: Tensor) -> float:
        errors = dots.clamp(self._low, self._high).sub_(targets)
        return self.unit * math.sqrt(errors.square_().mean())


class ImplicitObjective(Objective):
    """½ Σ c·(1 - score)² over the touched pairs + ½·unobserved_weight·Σ score² over all others.

    The sum over all pairs is ⟨UᵀU, VᵀV⟩, so it needs neither sampling nor a users × items matrix.
    The confidence c has mean 1, so that the other settings keep their meaning.
    """

    trained, watched, sign = "train_loss", "validation_margin", -1

    def __init__(self, dataset: Dataset, config: ModelConfig) -> None:
        super().__init__(dataset, config)
        self._judged = self.has_history & (self.validation.user_counts > 0)
        self._confidence: Tensor | float = 1.0
        if config.confidence:
            raw = 1 + config.confidence * self.train.values.double().clamp(min=0).log1p()
            self._confidence = (raw / raw.mean()).float()

    def measure(self, tables: Tables, dots: Tensor) -> dict[str, float]:
        """The loss for each touched pair, and how far held-out items stand out.

        The margin is the mean score of a user's held-out items, in units of the root mean square
        of all that user's untouched items. It rises with NDCG, and costs no ranking.
        """
        users, items = tables
        ones = items.new_ones(len(items), 1)
        untouched = (users @ (items.T @ items) * users).sum(dim=1)
        untouched -= self.train.sum_by_user(dots.square(), ones)[:, 0]
        loss = (1 - dots).square_().mul_(self._confidence).sum()
        loss += self.config.unobserved_weight * untouched[self.has_history].sum()
        figures = {self.trained: float(loss) / len(dots)}
        if self._judged.any():
            held = self.validation.sum_by_user(self.validation.dots(users, items), ones)[:, 0]
            spread = (untouched / len(items)).clamp_(min=torch.finfo(users.dtype).tiny).sqrt_()
            margins = held / self.validation.user_counts / spread
            figures[self.watched] = float(margins[self._judged].mean())
        return figures

    def untrained_item(self, items: Tensor) -> Tensor:
        return items.new_zeros(items.shape[1])

    def least_squares(self) -> tuple[Tensor, Tensor, float]:
        confidence = self._confidence * torch.ones_like(self.train.values)
        return confidence - self.config.unobserved_weight, confidence, self.config.unobserved_weight

    def _data_gradients(self, tables: Tables, dots: Tensor) -> Tables:
        weight = self.config.unobserved_weight
        users, items = tables.users * self.active, tables.items
        errors = (self._confidence - weight) * dots - self._confidence
        return Tables(
            self.train.sum_by_user(errors, items).addmm_(users, items.T @ items, alpha=weight),
            self.train.sum_by_item(errors, users).addmm_(items, users.T @ users, alpha=weight),
        )


def make_objective(dataset: Dataset, config: ModelConfig) -> Objective:
    kind = ExplicitObjective if config.feedback == "explicit" else ImplicitObjective
    return kind(dataset, config)
