import gzip
import io

import numpy as np
import pytest
from scipy import io as matlab
from scipy import sparse

from sparsefed.errors import DataError
from tests.support.tables import links_in, ratings_in, sample

MATRIX = np.array([[0, 4.5, 0], [0, 0, 0], [2, 0, 0]])


def saved(save, *content, **named):
    buffer = io.BytesIO()
    save(buffer, *content, **named)
    return buffer.getvalue()


def mat(**variables):
    return saved(matlab.savemat, variables, do_compression=True)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_an_npz_matrix_counts_from_zero(tmp_path, form):
    content = saved(sparse.save_npz, form(MATRIX))
    expected = {("0", "1", 4.5), ("2", "0", 2)}
    assert ratings_in(tmp_path, content) == links_in(tmp_path, content) == expected
    unweighted = saved(sparse.save_npz, form(MATRIX > 0))
    assert links_in(tmp_path, unweighted) == {("0", "1", 1), ("2", "0", 1)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": np.array([print], object)}, "damaged"),
        ({"indices": [7]}, "damaged"),
        ({"shape": [3, 3], "data": [1, 1], "indices": [0, 1], "indptr": [0, 2, 1, 2]}, "damaged"),
        ({"shape": [2, 3]}, "a row and a column for each user"),
    ],
)
def test_a_bad_npz_matrix_is_refused(tmp_path, change, cause):
    arrays = {"format": b"csr", "shape": [2, 2], "data": [1], "indices": [1], "indptr": [0, 1, 1]}
    assert links_in(tmp_path, saved(np.savez, **arrays)) == {("0", "1", 1)}
    with pytest.raises(DataError, match=cause):
        links_in(tmp_path, saved(np.savez, **arrays | change))


def test_other_numpy_arrays_are_named(tmp_path):
    with pytest.raises(DataError, match="holds NumPy arrays"):
        links_in(tmp_path, saved(np.savez, a=MATRIX, b=MATRIX))


@pytest.mark.parametrize("form", [sparse.coo_array, np.array])
def test_a_matrix_market_file_counts_from_one(tmp_path, form):
    content = saved(matlab.mmwrite, form(MATRIX))
    expected = {("1", "2", 4.5), ("3", "1", 2)}
    assert ratings_in(tmp_path, content) == links_in(tmp_path, gzip.compress(content)) == expected


@pytest.mark.parametrize("mark", ["%%", "%"])
def test_a_symmetric_pattern_gives_both_directions_and_its_sizes_are_no_link(tmp_path, mark):
    text = mark + "MatrixMarket matrix coordinate pattern symmetric\r\n3 3 1\r\n2 1"
    assert links_in(tmp_path, text.encode("utf-16")) == {("1", "2", 1), ("2", "1", 1)}
    for sizes, cause in [("3 3 2", "damaged"), ("3 3 99999999999", "more than")]:
        with pytest.raises(DataError, match=cause):
            links_in(tmp_path, text.replace("3 3 1", sizes))


def test_a_matlab_file_gives_each_party_its_matrix(tmp_path):
    content = mat(rating=[[1.0, 1e6, 4.5], [2, 7, 3]], trustnetwork=np.uint16([[1, 2], [2, 9]]))
    assert ratings_in(tmp_path, content) == {("1", "1000000", 4.5), ("2", "7", 3.0)}
    assert links_in(tmp_path, gzip.compress(content)) == {("1", "2", 1.0), ("2", "9", 1.0)}


def test_a_wide_matlab_matrix_needs_data_columns(tmp_path):
    content = mat(rating=np.int32([[1, 7, 3, 5, 2], [2, 7, 3, 4, 1]]))
    with pytest.raises(DataError, match=r"data\.columns"):
        ratings_in(tmp_path, content)
    assert ratings_in(tmp_path, content, columns={"rating": 3}) == {("1", "7", 5), ("2", "7", 4)}


def test_a_sparse_matlab_matrix_counts_from_one(tmp_path):
    content = mat(trustnetwork=sparse.csc_matrix([[0, 0.5], [0, 0]]))
    assert links_in(tmp_path, content) == {("1", "2", 0.5)}


def test_the_other_partys_matrix_is_not_taken_for_ones_own(tmp_path):
    with pytest.raises(DataError, match="no matrix with links"):
        links_in(tmp_path, mat(rating=[[1, 7, 3]]))


def test_a_cut_matlab_file_is_refused(tmp_path):
    with pytest.raises(DataError, match="damaged"):
        ratings_in(tmp_path, mat(rating=np.eye(3))[:-20])


def test_damage_that_would_crash_scipy_is_refused(tmp_path):
    bad_type = bytearray(saved(matlab.savemat, {"trustnetwork": np.eye(2)}))
    bad_type[192] = 14
    bad_byte = b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 1.\x005\n"
    for content in (sample("damaged.mat"), bytes(bad_type), bad_byte):
        with pytest.raises(DataError, match="is a damaged"):
            links_in(tmp_path, content)
