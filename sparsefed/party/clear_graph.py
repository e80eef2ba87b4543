"""The same products with no second party, for a user who holds both files."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.errors import DataError
from sparsefed.party import id_mismatch
from sparsefed.party.encoding import MAX_RESULT, Product
from sparsefed.party.graph import Cost
from sparsefed.party.integer_graph import (
    IntegerProduct,
    IntegerProducts,
    consenting_rows,
    encoding_for,
)

if TYPE_CHECKING:
    from sparsefed.data.links import Links


class ClearGraph(IntegerProducts):
    """A Graph without cryptography. Its integers are those of a real session."""

    def __init__(self, config: Config, user_ids: Sequence[str], links: "Links") -> None:
        super().__init__(config, len(user_ids))
        offered = consenting_rows(config, user_ids)
        common = offered[links.users.rows(user_ids)[offered] >= 0]
        if not common.size:
            shapes = id_mismatch.style_of(user_ids), id_mismatch.style_of(links.users.ids)
            raise DataError(id_mismatch.explain(0, len(offered), len(links.users), *shapes))
        self._rows = common
        self._links = links.among([user_ids[row] for row in self._rows.tolist()])
        self._matrices: dict[Product, sparse.csr_matrix] = {}

    @property
    def cost(self) -> Cost:
        return Cost()

    def plan(self, factors: int, epochs: int, may_stop_early: bool) -> None:
        self._matrix("laplacian")  # refuses what a session would refuse at this point

    def _multiply(self, product: Product, x: np.ndarray) -> IntegerProduct:
        value, modulus = np.asarray(self._matrix(product) @ x), 2 * MAX_RESULT
        # As under `plain`, nothing is split: the social party's share is the whole product.
        shares = np.zeros(value.shape, np.int64), value & (modulus - 1)
        return IntegerProduct(value, shares, modulus)

    def _matrix(self, product: Product) -> sparse.csr_matrix:
        if product not in self._matrices:
            encoding = encoding_for(self._config, product)
            encoding.check_room()
            self._matrices[product] = encoding.matrix(self._links)
        return self._matrices[product]
