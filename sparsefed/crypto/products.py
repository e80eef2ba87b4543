"""Sums of ciphertext-plaintext products, in NTT form."""

from typing import Any

import numpy as np
import tenseal.sealapi as seal

from sparsefed.crypto import bfv, seal_io
from sparsefed.crypto.bfv_params import Params
from sparsefed.crypto.ring import Bytes


def expand_to_ntt(params: Params, payload: Bytes) -> Any:
    scheme = bfv.scheme(params)
    ciphertext = scheme.expand(payload)
    scheme.evaluator.transform_to_ntt_inplace(ciphertext)
    return ciphertext


def expand_all_to_ntt(params: Params, payload: Bytes) -> np.ndarray:
    """The residues, in NTT form, of every fresh ciphertext in a message."""
    fresh = bfv.pieces(payload, params.seeded_size())
    return np.stack([seal_io.ciphertext_array(expand_to_ntt(params, each)) for each in fresh])


def to_ntt(params: Params, plaintext: Any) -> Any:
    """The plaintext in NTT form, or None if it is zero: SEAL refuses a product with that."""
    if plaintext.is_zero():
        return None
    scheme = bfv.scheme(params)
    scheme.evaluator.transform_to_ntt_inplace(plaintext, scheme.parms_id)
    return plaintext


class ProductSum:
    def __init__(self, params: Params) -> None:
        self._params = params
        self._evaluator = bfv.scheme(params).evaluator
        self._total: Any = None
        self._product = seal.Ciphertext()

    def add(self, ciphertext: Any, plaintext: Any) -> None:
        """Add a product of a ciphertext in NTT form and a result of ``to_ntt``."""
        if plaintext is None:
            return
        self._evaluator.multiply_plain(ciphertext, plaintext, self._product)
        if self._total is None:
            self._total, self._product = self._product, seal.Ciphertext()
        else:
            self._evaluator.add_inplace(self._total, self._product)

    def finish(self) -> np.ndarray:
        """The sum's residues, out of NTT form."""
        if self._total is None:
            return np.zeros(self._params.ciphertext_shape, np.uint64)
        self._evaluator.transform_from_ntt_inplace(self._total)
        return seal_io.ciphertext_array(self._total)
