"""What is kept of one finished training."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
    keys_at_search_limit: dict[str, str] = field(default_factory=dict)
    """After a search, the keys whose best value was the "lowest" or the "highest" tried."""
    still_improving: bool = False
    """After a search, whether the epochs ran out while validation was still gaining."""

    def with_search_findings_of(self, searched: "Fit") -> "Fit":
        """Return this training, with what the search that chose its settings found."""
        return replace(
            self,
            keys_at_search_limit=searched.keys_at_search_limit,
            still_improving=searched.still_improving,
        )

    @property
    def used_protocol(self) -> bool:
        """Whether it talked to a social party. Under `plain` it does, and is not secure."""
        return self.secure or self.cost.total_bytes > 0

    @property
    def blended(self) -> bool:
        """Whether the blend changed the model after its best epoch."""
        return any(self.blend_weights.values())
