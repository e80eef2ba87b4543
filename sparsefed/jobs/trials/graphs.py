"""Gives each training under an exact release its graph: in the clear, or through a protocol."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import Ratings
from sparsefed.jobs.trials.fit import ProductShape
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Cost, Graph, GraphWrapper
from sparsefed.protocols import registry

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class LinkUse:
    """One training's use of the links. Under a private release, or with none, it has no graph."""

    graph: Graph | None = None
    secure: bool = False
    cost: Cost = field(default_factory=Cost)
    """What that training alone cost. It is complete once the graph is handed back."""
    clear_products: list[ProductShape] = field(default_factory=list)


class Graphs:
    """The graphs for all the trainings of one job.

    With both files here, the links are read in this process, and a secure training starts a social
    party of its own. With a remote social party, all trainings share one session until ``close``.
    """

    def __init__(self, config: Config, ratings: Ratings, links: "DataFrame | None") -> None:
        self._config, self._ratings, self._frame = config, ratings, links
        self._exits = ExitStack()
        self._remote_cost_so_far = Cost()
        self.traffic = 0
        """The bytes of the sessions that have ended."""

    @cached_property
    def links(self) -> Links:
        """The social party's file, which only a user with both files has."""
        return load_links(self._config, self._frame)

    @contextmanager
    def use(self, config: Config, secure: bool) -> Iterator[LinkUse]:
        """Lend a graph to one training. ``secure`` asks for its protocol even with both files."""
        encrypts = registry.get(config.protocol.name).encrypts
        if config.peer.address is not None:
            use = LinkUse(self._remote_session, encrypts)
            try:
                yield use
            finally:
                before = self._remote_cost_so_far
                self._remote_cost_so_far = self._remote_session.cost
                use.cost = _difference(self._remote_cost_so_far, before)
        elif secure:
            with self._session(config) as session:
                use = LinkUse(session, encrypts)
                yield use
            use.cost = session.cost
        else:
            counter = _ProductCounter(self._clear_graph)
            yield LinkUse(counter, clear_products=counter.products)

    def close(self) -> None:
        """End the session with a remote social party, if there is one."""
        self._exits.close()

    @cached_property
    def _clear_graph(self) -> Graph:
        return ClearGraph(self._config, self._ratings.users.ids, self.links)

    @cached_property
    def _remote_session(self) -> Graph:
        return self._exits.enter_context(self._session(self._config))

    @contextmanager
    def _session(self, config: Config) -> Iterator[Graph]:
        from sparsefed.party.rating.session import connect

        with connect(config, self._ratings.users.ids, self._frame) as session:
            yield session
        self.traffic += session.cost.total_bytes


class _ProductCounter(GraphWrapper):
    """Notes the shape of each product, from which a secure run's cost can be forecast."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.products: list[ProductShape] = []

    def laplacian_product(self, x: np.ndarray) -> np.ndarray:
        self.products.append(ProductShape("laplacian", x.shape[1]))
        return self._graph.laplacian_product(x)

    def friend_sums(self, x: np.ndarray, product: Product = "sums") -> np.ndarray:
        self.products.append(ProductShape(product, x.shape[1]))
        return self._graph.friend_sums(x, product)


def _difference(after: Cost, before: Cost) -> Cost:
    return Cost(*(now - then for now, then in zip(astuple(after), astuple(before), strict=True)))
