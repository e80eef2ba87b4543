"""Telling the rating party where L is not zero. For links without weights that is the graph."""

import numpy as np
from scipy import sparse

from sparsefed.errors import LimitError, PeerError
from sparsefed.protocols.base import receive_values, send_values, values_size
from sparsefed.protocols.spec import ProductSpec
from sparsefed.transport.channel import Channel

LOCATION_BYTES = 32  # a column number and its copies while they are sorted into segments


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix without its diagonal."""
    rest = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal(), dtype=matrix.dtype))
    rest.eliminate_zeros()
    return rest


def send_locations(channel: Channel, matrix: sparse.csr_array) -> None:
    """Send the length of each row of L and the columns of its entries, and no weight."""
    users = matrix.shape[0]
    send_values(channel, "row-lengths", np.diff(matrix.indptr), users + 1)
    send_values(channel, "columns", matrix.indices, users)


def receive_locations(channel: Channel, spec: ProductSpec) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and columns of L's CSR form."""
    lengths = receive_values(channel, "row-lengths", (spec.users,), spec.users + 1)
    if int(lengths.max()) > spec.max_row_sum:
        raise PeerError("The social party sent a row that is past the public limit.")
    offsets = np.concatenate([[0], np.cumsum(lengths.view(np.int64))])
    if int(offsets[-1]) * LOCATION_BYTES > spec.buffer_bytes:
        raise LimitError("The links' locations do not fit in memory. Raise compute.memory_limit.")
    columns = receive_values(channel, "columns", (int(offsets[-1]),), spec.users)
    return offsets, columns.view(np.int64)


def locations_size(users: int, links: int) -> int:
    """The bytes that ``send_locations`` takes."""
    return values_size(users, users + 1) + values_size(links, users)
