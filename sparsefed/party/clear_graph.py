"""The same products with no second party, for a user who holds both files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.errors import DataError
from sparsefed.party import id_mismatch
from sparsefed.party.encoding import Product
from sparsefed.party.graph import Cost
from sparsefed.party.integer_graph import IntegerProducts, encoding_for

if TYPE_CHECKING:
    from sparsefed.data.links import Links


class ClearGraph(IntegerProducts):
    """A Graph without cryptography. Its integers are those of a real session."""

    def __init__(self, config: Config, user_ids: Sequence[str], links: "Links") -> None:
        super().__init__(config, len(user_ids))
        common = np.flatnonzero(links.users.rows(user_ids) >= 0)
        if not common.size:
            shapes = id_mismatch.style_of(user_ids), id_mismatch.style_of(links.users.ids)
            raise DataError(id_mismatch.explain(0, len(user_ids), len(links.users), *shapes))
        self._rows = common
        self._links = links.among([user_ids[row] for row in self._rows.tolist()])
        self._matrices: dict[Product, sparse.csr_matrix] = {}

    @property
    def cost(self) -> Cost:
        return Cost()

    def plan(self, factors: int, epochs: int, may_stop_early: bool) -> None:
        self._matrix("laplacian")  # refuses what a session would refuse at this point

    def _laplacian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix("laplacian") @ x)

    def _sums(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix("sums") @ x)

    def _matrix(self, product: Product) -> sparse.csr_matrix:
        if product not in self._matrices:
            encoding = encoding_for(self._config, product)
            encoding.check_room()
            self._matrices[product] = encoding.matrix(self._links)
        return self._matrices[product]
