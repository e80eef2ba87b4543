import numpy as np
from scipy import sparse

from tests.support.bfv import record_keys, reply_noise
from tests.support.protocols import check_exact, make_spec, random_matrix, random_values, run


def test_the_paper_layout_sends_no_coefficient_but_the_results(monkeypatch):
    keys, spec = record_keys(monkeypatch), make_spec("ins-paper", 3, 300)
    matrix = sparse.csr_array([[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    (reply,) = run(spec, matrix, random_values(spec)).payloads("rows")
    assert len(reply) == keys[1].params.reply_size(300)
    assert 0.45 < reply_noise(keys[1], reply, np.arange(300) * 2 + 1).std() < 0.75


def test_the_paper_layout_drops_empty_columns_and_resends_only_on_change():
    spec = make_spec("ins-paper", 5, 2, epochs=4)
    full, holed, *_ = random_values(spec)
    holed[1:3] = 0
    outcome = check_exact(spec, random_matrix(5, 0.9), [full, full, holed, 0 * full])
    assert len(outcome.payloads("diagonal")) == 2
    assert len(outcome.payloads("diagonal-product")) == 3
