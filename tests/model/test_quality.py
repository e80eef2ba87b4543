"""The headline figures of docs/quality.md, on one split, with the graph in the clear."""

from functools import cache

import pytest

from sparsefed import SoRecTrainer, load_config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import split_ratings
from sparsefed.model.metrics import ranking_metrics, rating_metrics
from sparsefed.model.modes import mode_of
from sparsefed.model.release import clear_release
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.clear_tallies import ClearTallies

EASE_ON_LASTFM = 0.2265  # on this split, by scripts/bench/blend.py


@pytest.fixture(scope="module")
def fit(shared_data):
    @cache
    def files(name):
        config = load_config(name, {"data.dir": shared_data / name})
        return load_ratings(config), load_links(config)

    @cache
    def fit(name, overrides):
        config, (ratings, links) = load_config(name, overrides.split()), files(name)
        dataset = split_ratings(ratings, config.split, config.seed)
        if mode_of(config).is_private:
            series = clear_release(config, dataset, ClearTallies(config, links))
            return SoRecTrainer(config, dataset, release=series).fit(), dataset
        graph = ClearGraph(config, dataset.users.ids, links)
        return SoRecTrainer(config, dataset, graph).fit(), dataset

    return fit


def test_epinions_rmse(fit):
    assert rating_metrics(*fit("epinions", ""), "test")["rmse"] <= 1.041


def test_lastfm_lists_beat_ease(fit):
    found = ranking_metrics(*fit("lastfm", ""), "test")
    assert found["history_ndcg_at_10"] >= 1.04 * EASE_ON_LASTFM


@pytest.mark.parametrize(
    "name, overrides, least",
    [
        ("lastfm", "", 1.8),
        ("lastfm", "privacy.release=private privacy.epsilon=4", 1.5),
        ("epinions", "model.feedback=implicit split.new_users=0.2 model.factors=32", 1.15),
    ],
)
def test_new_users_beat_popularity(fit, name, overrides, least):
    found = ranking_metrics(*fit(name, overrides), "test")
    assert found["new_ndcg_at_10"] >= least * found["new_popularity_ndcg_at_10"]
