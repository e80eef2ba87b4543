"""Matrices, read by SciPy: MATLAB, Matrix Market and sparse ``.npz`` files."""

import io
import logging
import subprocess
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from sparsefed.compute.child import Worker, WorkerStoppedError
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.streams import Opened, choose_member
from sparsefed.data.reading.table import SAMPLE_ROWS, Table
from sparsefed.data.reading.text.lines import whole_text
from sparsefed.data.reading.typed.frames import LEAST_ROW_BYTES, typed_table
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
_OTHER_PARTYS_MATRIX = {"links": "rating", "ratings": "trustnetwork"}


def read_matlab(opened: Opened, kind: Kind) -> Table:
    """Read a MATLAB matrix: a dense one as a table, and a sparse one with ids from 1."""
    from scipy.io import whosmat

    content = opened.seekable().read()
    with opened.blamed_as("MATLAB"):
        listed = whosmat(io.BytesIO(content))
        shapes = {name: (shape, of) for name, shape, of in listed if of.startswith(_MATLAB_NUMBERS)}
        shapes.pop(_OTHER_PARTYS_MATRIX.get(kind.noun), None)
        variable = choose_member(list(shapes), opened, kind, "matrix")
        if shapes[variable][1] not in ("sparse", "logical"):
            opened.check_size(int(np.prod(shapes[variable][0], dtype=float)))
        matrix = _load_matlab(content, variable)
    name = f"{opened.name}/{variable}"
    if sparse.issparse(matrix):
        return _cells(name, matrix, 1, kind)
    _check_real(name, matrix)
    names, first = list(map(str, range(matrix.shape[1]))), matrix[:SAMPLE_ROWS].T.tolist()
    table = typed_table(name, names, first.__getitem__, kind)
    columns = {role: _native(matrix[:, at]) for role, at in table.positions.items()}
    table.append(columns, range(1, len(matrix) + 1))
    return table


def _load_matlab(content: bytes, variable: str) -> Any:
    """Load a matrix in a process of its own, since one damaged byte can crash SciPy's reader."""
    from scipy.io import loadmat

    with closing(Worker(output=subprocess.DEVNULL)) as reader, suppress(WorkerStoppedError):
        load = partial(loadmat, variable_names=[variable])
        matrix = reader.call(load, io.BytesIO(content))[variable]
        return _checked_cells(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    raise ValueError("its reader crashed")


def read_matrix_market(opened: Opened, kind: Kind) -> Table:
    """Read a Matrix Market file, with ids from 1. A symmetric matrix gives both directions."""
    from scipy.io import mminfo, mmread

    content = b"%%" + whole_text(opened).lstrip().lstrip(b"%")  # some collections write one sign
    with opened.blamed_as("Matrix Market"):
        if b"\0" in content:  # on which SciPy's reader crashes
            raise ValueError("it holds zero bytes")
        opened.check_size(LEAST_ROW_BYTES * mminfo(io.BytesIO(content))[2])
        matrix = sparse.coo_array(mmread(io.BytesIO(content)))
    return _cells(opened.name, _square_for_links(opened.name, matrix, kind), 1, kind)


def read_npz(opened: Opened, kind: Kind) -> Table:
    """Read a SciPy sparse matrix, with ids from 0. SciPy loads no pickle from such a file."""
    file = opened.seekable()
    with opened.blamed_as("SciPy .npz"):
        matrix = _checked_cells(sparse.load_npz(file))
        matrix.sum_duplicates()
    return _cells(opened.name, _square_for_links(opened.name, matrix, kind), 0, kind)


def _checked_cells(matrix: Any) -> Any:
    """The matrix in coordinates. SciPy's routines trust its indices, and crash on bad ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # which it skips if the last is 0
            raise ValueError("its index pointers decrease")
    return matrix.tocoo()


def _square_for_links(name: str, matrix: Any, kind: Kind) -> Any:
    if "friend" in kind.ids and len(set(matrix.shape)) > 1:
        raise DataError(
            f"{name} has the shape {matrix.shape}, but a matrix of links has a row and a column "
            "for each user. Check data.links, or save a list of links as CSV."
        )
    return matrix


def _cells(name: str, matrix: Any, first_id: int, kind: Kind) -> Table:
    _check_real(name, matrix)
    log.info("%s: the ids are the row and column numbers, counted from %d.", name, first_id)
    arrays = [ids.astype(np.int64) + first_id for ids in matrix.coords] + [matrix.data]
    table = Table(name, "entry")
    columns = dict(zip(kind.names, map(_native, arrays), strict=False))
    table.append(columns, range(1, len(matrix.data) + 1))
    return table


def _check_real(name: str, matrix: Any) -> None:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(f"{name} is not a real matrix of two dimensions. Save one row an entry.")


def _native(array: np.ndarray) -> pa.Array:
    return pa.array(array.astype(array.dtype.newbyteorder("=")))
