import os

import numpy as np
import psutil
import pytest

from sparsefed.compute import memory
from sparsefed.compute.store import Store
from sparsefed.config.protocol import ComputeConfig
from sparsefed.errors import LimitError


def test_buffers_get_what_the_limit_leaves():
    small, large = (ComputeConfig(memory_limit=size, workers=2) for size in ("2GB", "3GB"))
    left = memory.buffer_bytes(small, "social", 10_000, 20)
    assert 0 < left < 2e9 - 2 * memory.WORKER_BYTES
    assert memory.buffer_bytes(large, "social", 10_000, 20) == left + 10**9
    assert memory.buffer_bytes(small, "social", 100_000, 20) < left


def test_a_limit_too_small_names_what_is_needed():
    with pytest.raises(LimitError, match=r"needs about \d+ MB.*compute.memory_limit"):
        memory.buffer_bytes(ComputeConfig(memory_limit="100MB"), "rating", 1000, 20)


def test_only_the_rating_party_gives_up_buffers_for_its_own_large_data(monkeypatch):
    config = ComputeConfig(memory_limit="4GB", workers=1)

    def room(role, resident):
        monkeypatch.setattr(memory, "resident_bytes", lambda _: resident)
        return memory.buffer_bytes(config, role, 1000, 20)

    assert room("rating", 3 * 10**9) <= 10**9 < room("rating", 0)
    assert room("social", 3 * 10**9) == room("social", 0)


def test_a_tight_limit_means_fewer_workers():
    assert memory.workers(ComputeConfig(memory_limit="1GB")) == 1
    assert memory.workers(ComputeConfig(memory_limit="1GB", workers=3)) == 3


def test_a_store_in_memory_is_counted_until_it_is_closed():
    before = sum(memory.stored.values())
    with Store((4, 1000), np.uint8, on_disk=False) as store:
        store.append(np.zeros((4, 1000)))
        assert sum(memory.stored.values()) == before + 4000
    assert sum(memory.stored.values()) == before


@pytest.mark.parametrize(
    "status",
    [b"Name:\tpython\nVmRSS:\t 9000 kB\n", b"Name:\t\xff\nVmHWM:\nRssAnon:\tnone\n", None],
    ids=["gVisor", "garbled", "absent"],
)
def test_a_figure_that_the_system_hides_is_no_error(monkeypatch, tmp_path, status):
    if status:
        (tmp_path / str(os.getpid())).mkdir()
        (tmp_path / f"{os.getpid()}/status").write_bytes(status)
    monkeypatch.setattr(memory, "PROCESSES", tmp_path)
    monkeypatch.setattr(memory, "_peak", 0)
    assert memory.peak_bytes() == pytest.approx(psutil.Process().memory_info().rss, rel=0.2)
    monkeypatch.setattr(psutil, "Process", lambda _: [][0])
    assert memory.resident_bytes(os.getpid()) == 0 <= memory.peak_bytes()
