import numpy as np
import pytest
from scipy import sparse

from sparsefed.crypto import ring
from sparsefed.errors import PeerError
from tests.support.protocols import make_spec, random_values, run


def test_a_column_outside_the_matrix_is_refused():
    spec = make_spec("ins", 3, 2)

    def tamper(kind, payload):
        return ring.pack(np.array([3]), 2) if kind == "columns" else payload

    matrix = sparse.csr_array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    with pytest.raises(PeerError, match="out of range"):
        run(spec, matrix, random_values(spec), tamper=tamper)
