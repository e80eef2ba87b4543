"""Wherever the tags are computed, the index is the same."""

import pytest

from sparsefed.party.social.index import tagging
from tests.support.platform import ring


@pytest.fixture
def rebuild(platform, monkeypatch):
    """Builds the index from nothing but the key, and returns its files."""
    monkeypatch.setattr(tagging, "POINTS_PER_MESSAGE", 64)
    monkeypatch.setattr(tagging, "POINTS_WORTH_WORKERS", 64)
    ids = [f"member{number}" for number in range(300)]
    platform.write(ids, ring(ids))

    def build(keys):
        platform.index.delete()
        assert platform.update(keys).new_tags == len(ids)
        return {path.name: path.read_bytes() for path in platform.files() if not path.suffix}

    return build


def test_local_workers_give_the_same_index(rebuild):
    assert rebuild({}) == rebuild({"compute.workers": 2})


def test_a_dask_cluster_gives_the_same_index(rebuild):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert rebuild({}) == rebuild({"compute.scheduler": cluster.scheduler_address})
        [executed] = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert executed >= 5
