"""The operations of the BFV protocols, and their timing probes, which import kernels late."""

import numpy as np

from sparsefed.crypto import randomness
from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.params import Params
from sparsefed.crypto.bfv.scheme import PublicKey, SecretKey, generate_keys, scheme_for
from sparsefed.protocols.cost.counts import Call, Operation, operation


def _sample(params: Params) -> tuple[SecretKey, PublicKey, Call]:
    """Keys, and a call that encodes a full plaintext."""
    values = randomness.uniform(params.degree, params.modulus)
    return *generate_keys(params), lambda: scheme_for(params).coefficients(values)


@operation("BFV encrypt and expand")
def upload(params: Params) -> Call:
    secret, _, encode = _sample(params)
    return lambda: seal_io.ciphertext_array(scheme_for(params).expand(secret.encrypt(encode())))


@operation("BFV encrypt and expand to NTT form")
def upload_to_ntt(params: Params) -> Call:
    from sparsefed.crypto.bfv.product_sums import expand_to_ntt

    secret, _, encode = _sample(params)
    return lambda: expand_to_ntt(params, secret.encrypt(encode()))


def _probe_reply(params: Params, results: int | None) -> Call:
    secret, public, encode = _sample(params)
    residues, at = public.encrypt(encode()), np.arange(results or params.degree)
    first, mask = residues[0][:, at], randomness.uniform(at.size, params.modulus)
    if results is None:
        return lambda: secret.open_slots(public.reply_slots(residues, mask))
    reply = public.reply_coefficients
    return lambda: secret.open_coefficients(reply([(first, residues[1], mask)], at), at)


@operation("BFV slots to NTT form")
def slots_to_ntt(params: Params) -> Call:
    values = randomness.uniform(params.degree, params.modulus)
    return lambda: scheme_for(params).slots_in_ntt_form(values)


@operation("BFV plaintext to NTT form")
def plaintext_to_ntt(params: Params) -> Call:
    encode = _sample(params)[2]
    return lambda: scheme_for(params).in_ntt_form(encode())


@operation("BFV multiply-add")
def product(params: Params) -> Call:
    from sparsefed.crypto.bfv.product_sums import ProductSum

    ciphertext, total = _sample(params)[1].encrypt(), ProductSum(params)
    return lambda: total.add(ciphertext, ciphertext[0])


def reply(params: Params, results: int | None = None) -> Operation:
    """Making one reply safe and opening it: all slots, or ``results`` coefficients."""
    distance = params.flooding_distance(results or params.degree)
    return Operation("BFV reply and decrypt", _probe_reply, (params, results), distance=distance)
