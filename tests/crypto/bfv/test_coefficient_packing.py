"""The paper's toy example, with its first result corrected from 14 to 44 mod 32 = 12."""

import numpy as np

from sparsefed.crypto.bfv.coefficient_packing import pack_matrix, result_positions
from sparsefed.crypto.bfv.params import coefficient_params
from sparsefed.crypto.bfv.product_sums import ProductSum, expand_to_ntt
from sparsefed.crypto.bfv.reply_decryption import decrypt_lwe, extract
from sparsefed.crypto.bfv.scheme import generate_keys, scheme_for

MATRIX, VECTOR, MODULUS = np.array([[1, 3, 5], [7, 9, 11]]), np.array([2, 4, 6]), 32


def test_the_toy_example_in_the_clear():
    assert pack_matrix(MATRIX).tolist() == [5, 3, 1, 11, 9, 7]
    product = np.convolve(pack_matrix(MATRIX), VECTOR) % MODULUS
    assert result_positions(2, 3).tolist() == [2, 5]
    assert product[result_positions(2, 3)].tolist() == [12, 20]


def test_the_toy_example_through_bfv_and_lwe():
    params = coefficient_params(4096, 5, gain=int(MATRIX.sum()))
    (secret, public), scheme = generate_keys(params), scheme_for(params)
    vector = secret.encrypt(scheme.coefficients(VECTOR.astype(np.uint64)))
    total = ProductSum(params)
    matrix = scheme.in_ntt_form(scheme.polynomial(pack_matrix(MATRIX)))
    total.add(expand_to_ntt(params, vector), matrix)
    (first, second), at = total.finish(), result_positions(2, 3)
    reply = public.reply_coefficients([(first[:, at], second, np.zeros(2, np.uint64))], at)
    b, a = extract(params, reply, at)
    assert a.shape == (2, 4096)
    assert decrypt_lwe(secret.vector, b, a, MODULUS).tolist() == [12, 20]
