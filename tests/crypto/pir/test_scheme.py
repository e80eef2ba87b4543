import contextlib
import os
from functools import cache

import numpy as np
import pytest
import tenseal.sealapi as seal
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsefed.crypto.bfv import seal_io
from sparsefed.crypto.bfv.scheme import scheme_for
from sparsefed.crypto.paillier.scheme import Encryptor, SecretKey
from sparsefed.crypto.paillier.sizes import KeySize
from sparsefed.crypto.pir.plan import MAX_SELECTORS, MULPIR, SEALPIR, PirPlan
from sparsefed.crypto.pir.scheme import Client, Server
from sparsefed.errors import LimitError, PeerError
from sparsefed.spans import chunks

VARIANTS = pytest.mark.parametrize("variant", [MULPIR, SEALPIR], ids=lambda v: v.name)
RECORDS = 2**14


def cells_of(plan, database):
    return lambda cell: database[cell * plan.cell_bytes : (cell + 1) * plan.cell_bytes]


def noise_budget(client, ciphertext):
    context = scheme_for(client.plan.params).context
    key = seal_io.load(seal.SecretKey(), context, seal_io.framed([client.secret._members]))
    return seal.Decryptor(context, key).invariant_noise_budget(ciphertext)


@cache
def tiny(variant):
    client = Client(PirPlan(variant, 1, 100, 1))
    return client, Server(client.plan, client.keys)


@pytest.fixture(scope="module")
def paillier_database():
    """Real 3072-bit ciphertexts of 0, 1, 2 and so on."""
    key = SecretKey.generate(KeySize(3072))
    return key, Encryptor.plan(key, RECORDS, 16 << 20).encrypt_all(range(RECORDS))


@VARIANTS
def test_first_last_and_boundary_records_of_a_large_database(variant, paillier_database):
    key, database = paillier_database
    plan = PirPlan(variant, RECORDS, len(database) // RECORDS, wanted=RECORDS)
    cell, column = plan.records_per_cell, plan.records_per_cell * plan.height
    indices = [0, cell - 1, column - 1, column, cell * (plan.cells - 1), RECORDS - 1]
    cells = sorted({index // cell for index in indices})

    client = Client(plan)
    queries = [client.query(number) for number in cells]
    replies = Server(plan, client.keys).answer(queries, cells_of(plan, database))
    assert {len(query) for query in queries} == {plan.query_bytes}
    fetched = dict(zip(cells, map(client.extract, replies), strict=True))

    for index in indices:
        record = chunks(fetched[index // cell], plan.record_bytes)[index % cell]
        assert record == database[index * plan.record_bytes : (index + 1) * plan.record_bytes]
        assert key.decrypt(record, 14) == [index]


@VARIANTS
@pytest.mark.parametrize("fill", [b"\x00", b"\xff", None])
def test_records_longer_than_a_plaintext_and_at_the_extremes(variant, fill):
    plan = PirPlan(variant, 3, 2 * variant.degree + 2, wanted=1)
    database = fill * (3 * plan.cell_bytes) if fill else os.urandom(3 * plan.cell_bytes)
    client, cell = Client(plan), cells_of(plan, database)
    (reply,) = Server(plan, client.keys).answer([client.query(1)], cell)
    assert plan.planes == 2
    assert client.extract(reply) == cell(1)


@VARIANTS
def test_expansion_selects_one_row_and_one_column_with_noise_to_spare(variant):
    plan = PirPlan(variant, 20, 2 * variant.degree, wanted=1)
    assert (plan.height, plan.width) == (11, 2)
    client = Client(plan)
    server, query = Server(plan, client.keys), client.query(13)
    plaintexts = [client.secret.decrypt(seal_io.ciphertext_array(s)) for s in server.expand(query)]
    selectors = np.array([seal_io.plaintext_array(p, variant.degree) for p in plaintexts])
    assert np.argwhere(selectors).tolist() == [[2, 0], [11 + 1, 0]]
    assert selectors.sum() == 2
    (result,) = server.evaluate([query], lambda _: os.urandom(plan.cell_bytes))
    assert min(noise_budget(client, ciphertext) for ciphertext in result) >= 20


@VARIANTS
def test_queries_are_fresh_and_the_papers_savings_hold(variant):
    client, _ = tiny(variant)
    plan = client.plan
    whole = 2 * variant.degree * sum(variant.prime_bits[:-1]) / 8
    assert client.query(0) != client.query(0)
    assert whole / len(client.query(0)) > 1.99
    assert whole / plan.switched_bytes > 2.4
    with pytest.raises(IndexError):
        client.query(plan.cells)


@given(st.sampled_from([MULPIR, SEALPIR]), st.integers(1, 10**6), st.integers(1, 50_000))
def test_the_grid_holds_every_record_and_no_empty_column(variant, records, record_bytes):
    plan = PirPlan(variant, records, record_bytes, wanted=records)
    assert plan.cells * plan.records_per_cell >= records
    assert plan.height * (plan.width - 1) < plan.cells <= plan.height * plan.width
    assert plan.planes * plan.plaintext_bytes >= plan.cell_bytes
    assert 2 ** len(plan.galois_elements) >= plan.selectors


def test_a_database_past_the_limit_is_refused():
    with pytest.raises(LimitError, match="download"):
        Client(PirPlan(MULPIR, MAX_SELECTORS**2, 16_384, 1))


@VARIANTS
def test_residues_out_of_range_and_wrong_sizes_are_refused(variant):
    client, server = tiny(variant)
    for damage in (lambda p: p[:-1], lambda p: p + b"\0", lambda p: b"\xff" * len(p)):
        with pytest.raises(PeerError):
            Server(client.plan, damage(client.keys))
        with pytest.raises(PeerError):
            server.answer([damage(client.query(0))], lambda _: b"record")
    with pytest.raises(PeerError):
        client.extract(bytes(client.plan.reply_bytes - 1))


@VARIANTS
def test_a_key_of_zeros_is_refused_wherever_it_stands(variant):
    client, _ = tiny(variant)
    zeros = bytes(client.plan.key_bytes)
    for keys in (zeros + client.keys[len(zeros) :], client.keys[: -len(zeros)] + zeros):
        with pytest.raises(PeerError, match="degenerate"):
            Server(client.plan, keys)


@pytest.mark.parametrize(("variant", "most"), [(MULPIR, 214), (SEALPIR, 106)])
def test_the_modulus_is_within_the_guidelines(variant, most):
    assert sum(p.bit_length() for p in PirPlan(variant, 1, 1, 1).params.key_primes) <= most


def garbled(message, data):
    start = data.draw(st.integers(0, len(message)) | st.integers(len(message) - 70, len(message)))
    patch = data.draw(st.binary(min_size=1, max_size=40))
    return message[:start] + patch + message[start + len(patch) :]


@VARIANTS
@pytest.mark.parametrize("target", ["keys", "query", "reply"])
@settings(max_examples=10)
@given(data=st.data())
def test_a_garbled_message_gives_bytes_of_the_right_size_or_a_peer_error(variant, target, data):
    client, server = tiny(variant)

    def sent(kind, message):
        return garbled(message, data) if kind == target else message

    with contextlib.suppress(PeerError):
        if target == "keys":
            server = Server(client.plan, sent("keys", client.keys))
        (reply,) = server.answer([sent("query", client.query(0))], lambda _: b"record")
        assert len(client.extract(sent("reply", reply))) == client.plan.cell_bytes
