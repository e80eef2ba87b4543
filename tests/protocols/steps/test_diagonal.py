import numpy as np
import pytest
from scipy import sparse

from sparsefed.protocols.steps import diagonal
from tests.support.protocols import check_exact, make_spec


@pytest.mark.parametrize("users", [8192, 8193])
def test_the_diagonal_crosses_a_block_boundary(users):
    assert len(diagonal.Tiling.of(users, 1).blocks) == users - 8191
    matrix = sparse.diags_array(np.arange(users) % 7 - 3, dtype=np.int64)
    check_exact(make_spec("ins-paper", users, 1), matrix)
