"""Users in taste communities, with a graph in the clear, for the tests of the model."""

from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from sparsefed.config.load import flatten, load_config
from sparsefed.config.model import CHOSEN_KEYS
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.model.modes import mode_of
from sparsefed.model.release import clear_release
from sparsefed.model.trainer import SoRecTrainer
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.clear_tallies import ClearTallies

COMMUNITIES, ITEMS_EACH = 4, 20
IMPLICIT = {"model.feedback": "implicit", "model.beta": 1.0, "split.new_users": 0.3}
BLEND = {"model.blend": True, "train.optimizer": "als", "model.alpha": 0, "model.beta": 2.0}
PRIVATE = {"privacy.release": "private", "privacy.epsilon": 4.0}


@cache
def frames(users=200, friends=6):
    """Users touch and love mostly their community's items, and link to its members."""
    random = np.random.default_rng(1)
    ratings, links = [], {}
    for user in range(users):
        own = user % COMMUNITIES
        is_own = np.arange(COMMUNITIES * ITEMS_EACH) // ITEMS_EACH == own
        odds = np.where(is_own, 6.0, 1.0)
        for item in random.choice(len(odds), 10, replace=False, p=odds / odds.sum()):
            stars = (4 if is_own[item] else 1) + int(random.integers(2))
            ratings.append((f"u{user}", f"i{item}", stars))
        for friend in random.integers(users // COMMUNITIES, size=friends):
            links[f"u{user}", f"u{friend * COMMUNITIES + own}"] = 1.0
    return (
        pd.DataFrame(ratings, columns=["user", "item", "rating"]),
        pd.DataFrame(
            [(*pair, w) for pair, w in links.items()], columns=["user", "friend", "weight"]
        ),
    )


def tastes(users=150, items=60, density=0.3):
    """Ratings made of biases, two factors and noise, for a random share of all pairs."""
    random = np.random.default_rng(2)
    left, right = random.normal(size=(users, 3)), random.normal(size=(items, 3))
    user, item = np.nonzero(random.random((users, items)) < density)
    stars = 3 + 0.3 * (left[user, 0] + right[item, 0]) + random.normal(0, 0.3, len(user))
    stars += 0.5 * (left[user, 1:] * right[item, 1:]).sum(axis=1)
    return pd.DataFrame({"user": user, "item": item, "rating": stars.round(1).clip(1, 5)})


def settings(*overrides):
    merged = {
        "model.factors": 6,
        "model.blend": False,
        "train.epochs": 40,
        "train.learning_rate": 0.1,
        "compute.workers": 1,
        "tracking.uri": None,
    }
    for more in overrides:
        merged |= more
    # Stating the defaults spares each test the search for settings.
    flat = flatten(load_config({}, merged))
    return load_config({}, merged | {key: flat[key] for key in CHOSEN_KEYS})


def write_files(folder, users=200):
    for name, frame in zip(("ratings", "links"), frames(users), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
    return {"data.dir": str(folder)}


@dataclass
class World:
    config: Config
    dataset: Dataset
    links: Links

    def graph(self):
        return ClearGraph(self.config, self.dataset.users.ids, self.links)

    def series(self):
        return clear_release(self.config, self.dataset, ClearTallies(self.config, self.links))

    def trainer(self, graph=None, release=None):
        if mode_of(self.config).is_private:
            return SoRecTrainer(self.config, self.dataset, release=release or self.series())
        return SoRecTrainer(self.config, self.dataset, graph or self.graph(), release)

    def fit(self, graph=None, release=None):
        return self.trainer(graph, release).fit()


def world(*overrides, ratings=None, links=None, users=200):
    config = settings(*overrides)
    ratings = frames(users)[0] if ratings is None else ratings
    links = frames(users)[1] if links is None else links
    dataset = split_ratings(load_ratings(config, ratings), config.split, config.seed)
    return World(config, dataset, load_links(config, links))


class Watched:
    """A Graph that records what it is asked."""

    def __init__(self, graph):
        self.graph, self.linked, self.cost = graph, graph.linked, graph.cost
        self.plans, self.products, self.sums = [], [], []

    def plan(self, *plan):
        self.plans.append(plan)

    def laplacian_product(self, x):
        self.products.append(x.copy())
        return self.graph.laplacian_product(x)

    def friend_sums(self, x, *product):
        self.sums.append(x.copy())
        return self.graph.friend_sums(x, *product)


@contextmanager
def remote_party(monkeypatch):
    """Stand in for a remote social party, to count what is asked of it. No socket is opened."""
    sessions = []

    @contextmanager
    def connect(config, user_ids, links, early=None, meanwhile=None):
        sessions.append(Watched(ClearGraph(config, user_ids, load_links(config, frames()[1]))))
        yield sessions[-1]

    def ask(line, store, plan):
        sessions.append(plan)
        ClearTallies(line._config, load_links(line._config, frames()[1])).ask(store, plan)

    with monkeypatch.context() as patch:
        patch.setattr("sparsefed.party.rating.series.line.SeriesLine.ask", ask)
        patch.setattr("sparsefed.party.rating.session.connect", connect)
        yield {"peer.address": "127.0.0.1:1"}, sessions


def parameters(model):
    sides = model.users, model.items
    return [array.tobytes() for side in sides for array in (side.vectors, side.biases)]
