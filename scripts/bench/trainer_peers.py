"""Our lists beside `implicit`'s ALS, and our RMSE beside Surprise's SVD++, in CPU seconds.

    pip install --no-deps --target peers implicit scikit-surprise
    PYTHONPATH=peers python scripts/bench/trainer_peers.py epinions model.feedback=implicit
    PYTHONPATH=peers python scripts/bench/trainer_peers.py epinions

All run on one thread and on the same splits, and are scored by the same code. sparsefed uses the
graph in the clear, and its time includes choosing its settings. The peer's settings are searched on
the first seed's validation part, one at a time, and that time is shown apart. ALS may have up
to 256 factors, which is the most that sparsefed chooses.
"""

import argparse
import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from threadpoolctl import threadpool_limits

from sparsefed import SoRecTrainer, load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.model.fitting.search import Point, best_on_grid
from sparsefed.model.metrics import Part, best_scored, error_scores, list_scores
from sparsefed.model.ranking import touched
from sparsefed.party.clear_graph import ClearGraph

Settings = dict[str, float]
Scorer = Callable[..., np.ndarray]  # users to their scores for all items, or pairs to ratings
MOST_TRIALS = {"explicit": 20, "implicit": 12}
LEAST_GAIN = {"explicit": 1e-4, "implicit": 1e-3}  # of the score's logarithm


def implicit_als(dataset: Dataset, seed: int, settings: Settings) -> Scorer:
    from implicit.cpu.als import AlternatingLeastSquares

    touches = touched((len(dataset.users), len(dataset.items)), dataset.train)
    own = dict(settings)  # the best penalty grows with alpha, so the search moves their ratio
    own["regularization"] = own.pop("penalty_over_alpha") * own["alpha"]
    model = AlternatingLeastSquares(**own, num_threads=1, random_state=seed)
    model.fit(sparse.csr_matrix(touches, dtype=np.float32), show_progress=False)
    return lambda users: model.user_factors[users] @ model.item_factors.T


def surprise_svdpp(dataset: Dataset, seed: int, settings: Settings) -> Scorer:
    import surprise

    train = dataset.train
    rows = zip(train.user.tolist(), train.item.tolist(), train.value.tolist(), strict=True)
    reader = surprise.Reader(rating_scale=dataset.scale)
    ratings = surprise.Dataset(reader).construct_trainset([(*row, None) for row in rows])
    biases = {"reg_bu": settings["reg_bu"], "reg_bi": settings["reg_bu"]}
    model = surprise.SVDpp(**settings | biases, cache_ratings=True, random_state=seed).fit(ratings)
    return lambda users, items: np.array(
        [model.predict(*pair).est for pair in zip(users.tolist(), items.tolist(), strict=True)]
    )


# Each peer's name, its training, and where its search starts. A step doubles or halves a value,
# but for these.
FINER_STEPS = {"penalty_over_alpha": 1.3, "n_epochs": 1.5}
PEERS: dict[str, tuple[str, Callable[[Dataset, int, Settings], Scorer], Settings]] = {
    "implicit": (
        "implicit ALS",
        implicit_als,
        {"penalty_over_alpha": 5.0, "alpha": 32.0, "factors": 256, "iterations": 8},
    ),
    "explicit": (
        "Surprise SVD++",
        surprise_svdpp,
        {"reg_all": 0.1, "reg_bu": 0.1, "n_epochs": 20, "lr_all": 0.007, "n_factors": 10},
    ),
}


def score(scorer: Scorer, feedback: str, dataset: Dataset, part: Part) -> float:
    """RMSE, or the NDCG@10 of the users with a history."""
    if feedback == "explicit":
        held = getattr(dataset, part)
        return error_scores(scorer(held.user, held.item) - held.value, dataset, part)["rmse"].mean()
    scores = list_scores(best_scored(scorer), dataset, part)
    return scores.get("history_ndcg_at_10", scores["ndcg_at_10"]).mean()


def tuned_settings(config: Config, dataset: Dataset) -> Settings:
    feedback = config.model.feedback
    name, fit, start = PEERS[feedback]
    spent = []

    def at(point: Point) -> Settings:
        steps = zip(start.items(), point, strict=True)
        return {
            key: type(value)(round(value * FINER_STEPS.get(key, 2.0) ** step, 5))
            for (key, value), step in steps
        }

    def loss(point: Point) -> float:
        began = time.process_time()
        found = score(fit(dataset, config.seed, at(point)), feedback, dataset, "validation")
        spent.append(time.process_time() - began)
        print(f"{name} {at(point)}: validation {found:.4f}", file=sys.stderr)
        return np.log(found) * (1 if feedback == "explicit" else -1)

    reach = [range(-3, 1 if key == "factors" else 4) for key in start]
    best = at(
        best_on_grid(loss, reach, LEAST_GAIN[feedback], lambda: len(spent) < MOST_TRIALS[feedback])
    )
    print(f"{name}: {json.dumps(best)}, the best of {len(spent)}, found in {sum(spent):.0f} CPU-s")
    return best


def fit_own(config: Config, dataset: Dataset, graph: ClearGraph | None) -> Scorer:
    model = SoRecTrainer(config, dataset, graph).fit()
    return model.predict_rows if model.feedback == "explicit" else model.score_rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--settings", type=json.loads, action="append", help="the peer's, in place of a search"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    config = load_config(arguments.config, arguments.overrides)
    ratings, feedback = load_ratings(config), config.model.feedback
    peer, fit_peer, _ = PEERS[feedback]
    first = split_ratings(ratings, config.split, config.seed)
    given = arguments.settings or [tuned_settings(config, first)]
    entrants: dict[str, Any] = {"sparsefed": "sorec", "sparsefed, no graph": "mf"}
    entrants |= {f"{peer} {number}": one for number, one in enumerate(given, start=1)}
    graph, results = ClearGraph(config, ratings.users.ids, load_links(config)), defaultdict(list)
    for seed in range(config.seed, config.seed + arguments.seeds):
        for name, entrant in entrants.items():
            # A fresh split each time, so that no training finds its settings already chosen.
            dataset, began = split_ratings(ratings, config.split, seed), time.process_time()
            if isinstance(entrant, str):
                own = load_config(config, {"seed": seed, "model.kind": entrant})
                scorer = fit_own(own, dataset, graph)
            else:
                scorer = fit_peer(dataset, seed, entrant)
            seconds = time.process_time() - began
            results[name].append((score(scorer, feedback, dataset, "test"), seconds))
    print(
        f"{'model':<20} {'RMSE' if feedback == 'explicit' else 'NDCG@10':>8} {'CPU-s':>6}  by seed"
    )
    for name, rows in results.items():
        quality, seconds = np.mean(rows, axis=0)
        print(f"{name:<20} {quality:>8.4f} {seconds:>6.1f} ", *(f"{row[0]:.4f}" for row in rows))


if __name__ == "__main__":
    main()
