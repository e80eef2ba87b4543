import numpy as np
import pytest
from scipy import sparse

from sparsefed.crypto.bfv.scheme import PublicKey
from sparsefed.protocols import forecast as cost
from sparsefed.protocols.cost import counts
from tests.support.protocols import make_spec, random_values, run


def test_a_long_run_is_announced_and_a_short_one_is_not():
    spec = make_spec("prepared", 11_500, 20, epochs=100)
    traffic = cost.size(cost.forecast(spec, np.full(11_500, 35)).total.bytes)
    sentence = cost.describe(spec, workers=2)
    assert sentence.startswith("Estimate") and traffic in sentence and "memory" in sentence
    assert cost.describe(make_spec("prepared", 100, 5, epochs=10), workers=2) is None


def test_only_a_run_of_minutes_waits_for_operations_to_be_timed(monkeypatch):
    timed = []
    monkeypatch.setattr(counts, "seconds_each", lambda operation, _: timed.append(operation) or 1)
    assert " core" not in cost.describe(make_spec("prepared", 11_500, 20, epochs=100), 2)
    assert not timed
    assert " core" in cost.describe(make_spec("prepared", 115_000, 20, epochs=100), 2)
    assert " core" in cost.describe(make_spec("sen", 11_500, 20, paillier_bits=3072), 2)


@pytest.mark.parametrize("variant", ["prepared", "ins", "ins-paper", "nospa", "sen"])
def test_a_runs_flooding_bound_counts_every_coefficient_that_travels(monkeypatch, variant):
    distances, reply = [], PublicKey._reply

    def recording(key, first, *rest):
        distances.append(key.params.flooding_distance(first.shape[1]))
        return reply(key, first, *rest)

    monkeypatch.setattr(PublicKey, "_reply", recording)
    spec = make_spec(variant, 5, 3, epochs=3)
    run(spec, sparse.csr_array(np.ones((5, 5), np.int64)), random_values(spec))
    bound = cost.forecast(spec, np.full(5, 4)).flooding_distance
    assert bound / sum(distances) == pytest.approx(1)


def test_amounts_are_written_in_a_fitting_unit():
    assert [cost.duration(s) for s in (0.25, 90, 7200)] == ["250 ms", "90 s", "2 h"]
    assert [cost.size(n) for n in (0, 1.5e9, 2.25e9)] == ["0 B", "1,500 MB", "2.25 GB"]
