"""A graph that notes down what the rating party puts in and is shown."""

import numpy as np

from sparsefed.compute.memory import MB, limit_bytes
from sparsefed.config.schema import Config
from sparsefed.errors import LimitError
from sparsefed.jobs.audit.exact_recovery import ExactView
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Graph, GraphWrapper
from sparsefed.party.integer_graph import encoding_for

# The search holds each input as recorded, whitened and normalised, with one passing copy.
BYTES_PER_VALUE = 32


class RecordingGraph(GraphWrapper):
    """Of each product it keeps only the rows of ``users``, whose friends will be sought."""

    def __init__(self, graph: Graph, config: Config, users: np.ndarray) -> None:
        super().__init__(graph)
        self._config, self._users = config, users
        self._inputs: list[np.ndarray] = []
        self._outputs: list[np.ndarray] = []
        self.products: list[tuple[Product, int]] = []
        """The kind and the width of each product so far."""

    def laplacian_product(self, x: np.ndarray) -> np.ndarray:
        product = self._graph.laplacian_product(x)
        self._note("laplacian", x, product[self._users])
        return product

    def friend_sums(self, x: np.ndarray, product: Product = "sums") -> np.ndarray:
        assert product == "sums"  # the only kind that the trainer asks for
        sums = self._graph.friend_sums(x)
        self._note("sums", x, -2 * sums[self._users])  # off its diagonal, L is -2A
        return sums

    def exact_view(self) -> ExactView:
        kinds, widths = zip(*self.products, strict=True)
        has_diagonal = np.repeat([kind == "laplacian" for kind in kinds], widths)
        self._inputs = [np.hstack(self._inputs)]
        return ExactView(self._inputs[0], np.hstack(self._outputs), self._users, has_diagonal)

    def _note(self, product: Product, x: np.ndarray, shown: np.ndarray) -> None:
        self.products.append((product, x.shape[1]))
        self._check_memory(len(x))
        encoding = encoding_for(self._config, product)
        sent = np.zeros(x.shape)
        sent[self.linked] = encoding.encode(x[self.linked]) / encoding.value_scale
        self._inputs.append(sent)
        self._outputs.append(shown)

    def _check_memory(self, users: int) -> None:
        width, limit = sum(width for _, width in self.products), limit_bytes(self._config.compute)
        if (users + width) * width * BYTES_PER_VALUE > limit:
            raise LimitError(
                f"The audit keeps all that was opened, and {len(self.products)} products for "
                f"{users:,} users need more than {limit // MB:,} MB. Lower train.epochs, or raise "
                "compute.memory_limit."
            )
