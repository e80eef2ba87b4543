"""What tallies are worth to new users when only a share of the platform's members are customers.

    python scripts/bench/overlap.py lastfm --seeds 5

Only friends who are customers can vote. In the public sets every member is one, so this keeps each
friendship with the given probability, and leaves the shop's users and ratings as they are. A share
of 0 leaves pure noise. A fifth of the users are held out whole, and their NDCG@10 is given as a
multiple of popularity's. The tallies are counted in the clear, with the real noise. The model does
not depend on them, so it is trained once for each seed.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsefed import SoRecTrainer, load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.model.metrics import has_history, ranking_metrics
from sparsefed.model.newcomers.voting_friends import estimate_voting_friends
from sparsefed.model.release import clear_release
from sparsefed.model.saved import Model
from sparsefed.model.tally_lists import serve
from sparsefed.party.clear_tallies import ClearTallies


class Outcome(NamedTuple):
    gain: float
    voting_friends: float
    warned: bool
    """Whether `train` would say that there are too few voting friends."""


def thinned(links: Links, share: float, seed: int) -> Links:
    """Keep each friendship with this probability, in both of its directions or in neither."""
    entries = links.matrix.tocoo()
    ends = np.sort([entries.row, entries.col], axis=0)
    pairs, pair = np.unique(ends, axis=1, return_inverse=True)
    kept = np.random.default_rng(seed).random(pairs.shape[1])[pair.ravel()] < share
    matrix = (entries.data[kept], (entries.row[kept], entries.col[kept]))
    return replace(links, matrix=sparse.csr_matrix(matrix, entries.shape))


def outcome(alone: Model, config: Config, dataset: Dataset, links: Links) -> Outcome:
    series = clear_release(config, dataset, ClearTallies(config, links))
    scores = ranking_metrics(serve(alone, dataset, series)[0], dataset, "test")
    friends = estimate_voting_friends(series)
    gain = scores["ndcg_at_10"] / scores["popularity_ndcg_at_10"]
    return Outcome(gain, friends.mean, friends.are_too_few(series.epsilon))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument(
        "--shares", nargs="+", type=float, default=[1, 0.5, 0.2, 0.1, 0.05, 0.02, 0]
    )
    parser.add_argument("--epsilons", nargs="+", type=float, default=[1.0, 4.0])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    lists = ["model.feedback=implicit", "split.new_users=0.2"]
    config = load_config(options.config, lists + options.overrides)
    ratings, links, found = load_ratings(config), load_links(config), defaultdict(list)
    for seed in range(config.seed, config.seed + options.seeds):
        dataset = split_ratings(ratings, config.split, seed)
        dataset = replace(dataset, test=dataset.test[~has_history(dataset)[dataset.test.user]])
        alone = SoRecTrainer(load_config(config, {"seed": seed, "model.kind": "mf"}), dataset).fit()
        for share in options.shares:
            customers_links = thinned(links, share, seed)
            for epsilon in options.epsilons:
                private = load_config(config, {"seed": seed, "privacy.epsilon": epsilon})
                found[share, epsilon].append(outcome(alone, private, dataset, customers_links))
    print("share  ε  voting friends  NDCG@10 / popularity's  warned of too few")
    for (share, epsilon), outcomes in found.items():
        gains, friends, warned = np.transpose(outcomes)
        gain = f"{gains.mean():.3f} ± {gains.std(ddof=1):.3f}"
        times = f"{warned.sum():.0f} of {len(warned)}"
        print(f"{share:<7g}{epsilon:<3g}{friends.mean():<16.2f}{gain:<24}{times}")


if __name__ == "__main__":
    main()
