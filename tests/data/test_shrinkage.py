import pytest

from sparsefed.config.data import DataConfig
from sparsefed.data.faults import cells_hidden
from sparsefed.data.shrinkage import check_shrinkage
from sparsefed.errors import DataError


@pytest.mark.parametrize(("before", "now"), [(None, 5), (0, 0), (100, 500), (100, 80)])
def test_growth_and_a_small_loss_pass_without_a_word(caplog, before, now):
    check_shrinkage("links", before, now, DataConfig(max_shrink=0.2))
    assert not caplog.messages


@pytest.mark.parametrize("limit", [None, 1])
def test_a_sharp_loss_within_the_limit_is_a_warning(caplog, limit):
    with cells_hidden():
        check_shrinkage("members", 662, 0, DataConfig(max_shrink=limit))
    assert "The members have shrunk from 662 to 0 since last time" in caplog.text


def test_a_loss_past_the_limit_is_refused_with_the_way_to_accept_it():
    with pytest.raises(DataError, match=r"100 to 94 .*data\.max_shrink=1"), cells_hidden():
        check_shrinkage("links", 100, 94, DataConfig(max_shrink=0.05))
