"""What is kept of one finished training."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from sparsefed.config.schema import Config
from sparsefed.model.saved import Model
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Cost

History = list[dict[str, float]]
"""The scores and costs of each epoch so far."""
StopRule = Callable[[History], bool]
"""Says after each epoch whether a training should end early."""


class ProductShape(NamedTuple):
    """One product with the links: which matrix it used, and how many columns it had."""

    product: Product
    columns: int


@dataclass(frozen=True)
class Fit:
    """One finished training."""

    config: Config
    model: Model
    history: History
    best_epoch: int
    """The epoch whose vectors the model has."""
    blend_weights: dict[str, float]
    seconds: float
    secure: bool
    """Whether all that it learnt of the links came through a cryptographic protocol."""
    cost: Cost
    """Its own secure time and traffic."""
    clear_products: list[ProductShape]
    """The products that it made in the clear. A secure run of its config makes the same."""
    edges: dict[str, str] = field(default_factory=dict)
    """After a search, the keys whose best value was the "lowest" or the "highest" tried."""
    improving: bool = False
    """After a search, whether the epochs ran out while validation was still gaining."""

    @property
    def blended(self) -> bool:
        """Whether the blend changed the model after its best epoch."""
        return any(self.blend_weights.values())
