"""What the model sees of the social party's links."""

from dataclasses import astuple, dataclass
from typing import Protocol

import numpy as np

from sparsefed.party.encoding import Product


@dataclass(frozen=True)
class Cost:
    """Running totals. Bytes are counted at the rating party's socket."""

    secure_seconds: float = 0.0
    setup_bytes: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0
    setup_seconds: float = 0.0  # part of secure_seconds, as setup_bytes is part of the bytes
    products: int = 0  # secure products opened
    setup_sent_bytes: int = 0  # part of both setup_bytes and sent_bytes

    @property
    def total_bytes(self) -> int:
        return self.sent_bytes + self.received_bytes

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class Shares:
    """The two parties' additive shares of one product, as integers with a row for each user.

    The product is their sum modulo ``modulus``, centred on 0, times ``scale``. The rows of users
    whom the social party does not know are 0 in both.
    """

    rating: np.ndarray
    social: np.ndarray
    modulus: int
    scale: float


class Graph(Protocol):
    """Products with the links S, which stay with the social party.

    Arrays are float, with one row for each of the rating party's users, in its order. The rows of
    users whom the social party does not know are ignored going in, and are zero coming out.
    """

    @property
    def linked(self) -> np.ndarray:
        """Which users take part in the products: the common users."""

    @property
    def cost(self) -> Cost:
        """A snapshot of what the products have cost so far."""

    def plan(self, factors: int, epochs: int, may_stop_early: bool) -> None:
        """Announce up to ``epochs`` calls of ``laplacian_product``. Call again to train again."""

    def laplacian_product(self, x: np.ndarray) -> np.ndarray:
        """L·X, with L = D - S - Sᵀ, or D - 2S without ``model.symmetrize``."""

    def friend_sums(self, x: np.ndarray, product: Product = "sums") -> np.ndarray:
        """A·X, with A = (S + Sᵀ)/2, or S without ``model.symmetrize``, or another kind of sums."""


class GraphWrapper:
    """A base for graphs that wrap another. It passes on all but the two products."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @property
    def linked(self) -> np.ndarray:
        return self._graph.linked

    @property
    def cost(self) -> Cost:
        return self._graph.cost

    def plan(self, factors: int, epochs: int, may_stop_early: bool) -> None:
        self._graph.plan(factors, epochs, may_stop_early)
