import runpy
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from sparsefed.data.links import load_links
from sparsefed.party.clear_graph import ClearGraph

SCRIPT = Path(__file__).parents[3] / "scripts/bench/checked_training.py"


def test_a_wrong_product_after_the_last_epoch_fails_the_check(monkeypatch):
    def connect(config, ids):
        graph = ClearGraph(config, ids, load_links(config))
        sums = graph.friend_sums
        graph.friend_sums = lambda x: sums(x)[::-1]
        return nullcontext(graph)

    main = runpy.run_path(str(SCRIPT))["main"]
    monkeypatch.setitem(main.__globals__, "connect", connect)
    monkeypatch.setattr(sys, "argv", ["", "demo", "train.epochs=2"])
    with pytest.raises(SystemExit, match=r"finished model differs.*user vectors"):
        main()
