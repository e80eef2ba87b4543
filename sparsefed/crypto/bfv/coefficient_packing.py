"""Matrix-vector products as one polynomial product, after Cheetah.

The vector's entries are one polynomial's coefficients as they stand, which is the paper's map π2.
"""

import numpy as np


def pack_matrix(matrix: np.ndarray) -> np.ndarray:
    """π1: the rows one after the other, each reversed."""
    return matrix[:, ::-1].reshape(-1)


def result_positions(rows: int, columns: int) -> np.ndarray:
    """Where the product of the two polynomials holds the product of matrix and vector."""
    return np.arange(rows) * columns + columns - 1
