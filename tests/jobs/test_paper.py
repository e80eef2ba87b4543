"""The shipped configs of the paper's experiment, and the script that checks a training."""

import runpy
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from sparsefed import SoRecTrainer, load_config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.model.metrics import rating_metrics
from sparsefed.party.clear_graph import ClearGraph
from tests.support.communities import write_files

SCRIPT = Path(__file__).parents[2] / "scripts/bench/checked_training.py"


def test_paper_epinions_reaches_the_papers_rmse(shared_data):
    config = load_config("paper-epinions", {"data.dir": shared_data / "epinions"})
    dataset = split_ratings(load_ratings(config), config.split, config.seed)
    graph = ClearGraph(config, dataset.users.ids, load_links(config))
    trainer = SoRecTrainer(config, dataset, graph)
    assert rating_metrics(trainer.fit(), dataset, "test")["rmse"] <= 1.062
    assert trainer.epoch < config.train.epochs


def test_the_check_passes_equal_trainings_and_stops_at_a_wrong_product(
    tmp_path, monkeypatch, capsys
):
    main = runpy.run_path(str(SCRIPT))["main"]
    keys = write_files(tmp_path) | {"data.ratings": "ratings.csv", "data.links": "links.csv"}
    keys |= {"data.min_interactions": 0, "train.epochs": 3}
    monkeypatch.setattr(
        sys, "argv", ["", "paper-librarything", *(f"{k}={v}" for k, v in keys.items())]
    )
    error = 0.0

    def connect(config, ids):
        graph = ClearGraph(config, ids, load_links(config))
        product = graph.laplacian_product
        graph.laplacian_product = lambda x: product(x) + error
        return nullcontext(graph)

    monkeypatch.setitem(main.__globals__, "connect", connect)
    main()
    assert "3 epochs (the whole training), each equal" in capsys.readouterr().out
    error = 1.0
    with pytest.raises(SystemExit, match="Epoch 1 differs"):
        main()
