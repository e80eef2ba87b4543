import pytest

from sparsefed.compute import store
from tests.support.protocols import check_exact, make_spec, random_matrix


@pytest.mark.parametrize("variant", ["ins", "ins-paper", "nospa"])
def test_ciphertexts_past_the_memory_limit_are_read_from_disk(monkeypatch, variant):
    places, make = [], store._nameless_file
    monkeypatch.setattr(store, "_nameless_file", lambda disk: places.append(disk) or make(disk))
    check_exact(make_spec(variant, 6, 3, epochs=2, buffer_bytes=10_000), random_matrix(6, 0.8))
    assert places[0] is True
