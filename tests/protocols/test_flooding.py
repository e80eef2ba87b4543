"""Each BFV protocol's replies are flooded, and its bound on the noise to hide is the real one."""

import numpy as np
import pytest
from scipy import sparse

from sparsefed.crypto.bfv import rns, seal_io
from sparsefed.crypto.bfv.params import slot_params
from sparsefed.crypto.bfv.scheme import PublicKey, Scheme, scheme_for
from sparsefed.protocols.base import RatingHalf
from sparsefed.protocols.ins import blocks
from tests.support.bfv import exact_noise, record_keys, reply_noise
from tests.support.protocols import make_spec, random_values, run

ERROR = 1 << 24  # so far above a ciphertext's own error that the gain shows to five digits


def check_gain(monkeypatch, spec, matrix, x):
    """Run with one large error in every fresh coefficient, so that all errors add up.

    The noise that the first reply has before it is flooded must then reach the claimed gain,
    which shows that these inputs are the worst, and not pass it.
    """
    keys, seen, expand, reply = record_keys(monkeypatch), [], Scheme.expand, PublicKey._reply

    def with_error(scheme, payload):
        first, second = seal_io.ciphertext_array(expand(scheme, payload))
        first = (first + ERROR) % np.array(scheme.params.primes, np.uint64)[:, None]
        return scheme.ciphertext(np.stack([first, second]))

    def recording(key, first, second, positions, *rest):
        residues = np.stack([0 * second, second])
        residues[0][:, positions] = first
        seen.append((key.params, residues, positions))
        return reply(key, first, second, positions, *rest)

    monkeypatch.setattr(Scheme, "expand", with_error)
    monkeypatch.setattr(PublicKey, "_reply", recording)
    run(spec, sparse.csr_array(matrix), [x])
    params, residues, positions = seen[-1] if spec.layout == "paper" else seen[0]
    (key,) = (key for key in keys if key.params == params)
    noise = exact_noise(key, residues, positions[[0, positions.size // 2, -1]].tolist())
    assert max(map(abs, noise)) / ERROR == pytest.approx(params.gain, rel=1e-4)
    return params.gain


def worst_slots(monkeypatch, spec):
    """Slots whose polynomial has t/2 in every coefficient. They are past any limit on X."""
    monkeypatch.setattr(RatingHalf, "multiply", lambda half, x: half._multiply(x))
    params = slot_params(spec.ring_bits, 1)
    scheme = scheme_for(params)
    plaintext = scheme.polynomial(np.full(params.degree, params.modulus // 2))
    return scheme.read_slots(plaintext).view(np.int64)


@pytest.mark.parametrize("users", [3, 129])
def test_the_gain_of_ins_on_a_row_of_full_length(monkeypatch, users):
    monkeypatch.setattr(blocks, "_cheapest_width", lambda *_: 8192)
    spec = make_spec("ins", users, 8192)
    matrix = np.zeros((users, users), np.int64)
    matrix[0] = 1
    check_gain(monkeypatch, spec, matrix, np.tile(worst_slots(monkeypatch, spec), (users, 1)))


def test_the_gain_of_the_slot_wise_product_with_the_diagonal(monkeypatch):
    spec = make_spec("ins-paper", 8192, 1)
    matrix = sparse.eye_array(8192, dtype=np.int64)
    check_gain(monkeypatch, spec, matrix, worst_slots(monkeypatch, spec)[:, None])


def test_the_gain_of_the_papers_windows_on_a_row_that_needs_several(monkeypatch):
    spec = make_spec("ins-paper", 901, 20, max_row_sum=900)
    matrix = np.zeros((901, 901), np.int64)
    matrix[0, 1:] = 1
    check_gain(monkeypatch, spec, matrix, np.full(spec.shape, spec.max_value))


@pytest.mark.parametrize(("variant", "factors"), [("nospa", 1), ("prepared", 20)])
def test_the_gain_where_many_rows_at_the_limit_share_a_reply(monkeypatch, variant, factors):
    spec = make_spec(variant, 65, factors)
    matrix = np.zeros((65, 65), np.int64)
    matrix[:, 0] = spec.max_row_sum
    assert check_gain(monkeypatch, spec, matrix, random_values(spec)[0]) > spec.max_row_sum


@pytest.mark.parametrize(
    ("variant", "kind"),
    [("ins", "sums"), ("ins-paper", "diagonal-product"), ("sen", "diagonal-product")],
)
def test_every_slot_of_a_reply_is_masked_and_flooded(monkeypatch, variant, kind):
    keys, spec = record_keys(monkeypatch), make_spec(variant, 2, 1)
    (reply,) = run(spec, sparse.csr_array([[1, -1], [-1, 1]]), random_values(spec)).payloads(kind)
    assert np.unique(keys[0].open_slots(reply)).size > 8180
    assert 0.5 < reply_noise(keys[0], reply, np.arange(8192)).std() < 0.7


@pytest.mark.parametrize("variant", ["ins", "prepared"])
def test_no_two_replies_of_a_run_share_their_flooding(monkeypatch, variant):
    drawn, flooded = [], rns.flooded

    def recording(residues, bits, primes):
        total = flooded(residues, bits, primes)
        drawn.append((total[0] + np.uint64(primes[0]) - residues[0]) % np.uint64(primes[0]))
        return total

    monkeypatch.setattr(rns, "flooded", recording)
    spec = make_spec(variant, 6, 2048, epochs=2)
    run(spec, sparse.eye_array(6, dtype=np.int64), random_values(spec))
    noise = np.concatenate(drawn)
    assert len(drawn) > 2 and np.unique(noise).size > noise.size - 3
