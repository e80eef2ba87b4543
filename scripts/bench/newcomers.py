"""What friends are worth to users with little or no history: NDCG@10 as a multiple of popularity's.

    python scripts/bench/newcomers.py lastfm --epsilons 1 4

A fifth of the users are held out whole. In a second training, those of the test part keep one to
three of their items. The tallies are counted in the clear, with the real noise.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from sparsefed import SoRecTrainer, load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import Links, load_links
from sparsefed.data.ratings import Triples, load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.model.metrics import has_history, ranking_metrics
from sparsefed.model.newcomers.plan import FEW_ITEMS, training_plan, voters_of
from sparsefed.model.release import clear_release, new_store
from sparsefed.model.saved import Model
from sparsefed.model.tally_lists import serve
from sparsefed.party.clear_graph import ClearGraph
from sparsefed.party.clear_tallies import ClearTallies
from sparsefed.party.rating.series.requests import Plan

LATE_VOTERS = 0.2


def gain(model: Model, dataset: Dataset) -> float:
    found = ranking_metrics(model, dataset, "test")
    return found["ndcg_at_10"] / found["popularity_ndcg_at_10"]


def with_few_items(dataset: Dataset, seed: int) -> Dataset:
    random = np.random.default_rng(seed)
    test = dataset.test[np.lexsort((random.random(len(dataset.test)), dataset.test.user))]
    place = np.arange(len(test)) - np.searchsorted(test.user, test.user)
    kept = place < random.integers(1, FEW_ITEMS + 1, len(dataset.users))[test.user]
    parts = dataset.train, test[kept]
    columns = ([getattr(part, name) for part in parts] for name in ("user", "item", "value"))
    return replace(dataset, train=Triples(*map(np.concatenate, columns)), test=test[~kept])


def welcomed(alone: Model, config: Config, dataset: Dataset, links: Links) -> Model:
    """A term opens without a fifth of the voters. They join later, and then the test users ask."""
    social, voters = ClearTallies(config, links), voters_of(dataset)
    late = voters & (np.random.default_rng(config.seed).random(len(voters)) < LATE_VOTERS)
    early = replace(dataset, train=dataset.train[~late[dataset.train.user]])
    with closing(new_store(config, early)) as store:
        for data in (early, dataset):
            plan = training_plan(store.snapshot(), config, data, store.term_days)
            assert plan.new_term == (data is early)
            social.ask(store, replace(plan, askers=()))
        model, reader = serve(alone, dataset, store.snapshot())
        ids = [dataset.users.ids[row] for row in np.unique(dataset.test.user)]
        social.ask(store, Plan(ids))
        return model.with_newcomers(reader.newcomers(store.snapshot(), ids))


def figures(
    config: Config, dataset: Dataset, links: Links, epsilons: list[float], exact: bool
) -> Iterator[tuple[str, str, float]]:
    new = replace(dataset, test=dataset.test[~has_history(dataset)[dataset.test.user]])
    for users, data in (("no history", new), ("1 to 3 items", with_few_items(new, config.seed))):
        alone = SoRecTrainer(load_config(config, {"model.kind": "mf"}), data).fit()
        yield users, "no graph", gain(alone, data)
        if exact:
            graph = ClearGraph(config, data.users.ids, links)
            yield users, "exact", gain(SoRecTrainer(config, data, graph).fit(), data)
        for epsilon in epsilons:
            private = load_config(config, {"privacy.epsilon": epsilon})
            series, name = (
                clear_release(private, data, ClearTallies(private, links)),
                f"ε = {epsilon:g}",
            )
            yield users, name, gain(serve(alone, data, series)[0], data)
            if epsilon == epsilons[0]:
                control = serve(alone, data, series.shuffled(config.seed))[0]
                yield users, f"{name}, shuffled", gain(control, data)
                if data is new:
                    yield (
                        users,
                        f"{name}, welcomed late",
                        gain(welcomed(alone, private, data, links), data),
                    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--epsilons", nargs="+", type=float, default=[1.0, 4.0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--no-exact", action="store_true")
    options = parser.parse_args()
    lists = ["model.feedback=implicit", "split.new_users=0.2"]
    config = load_config(options.config, lists + options.overrides)
    ratings, links, found = load_ratings(config), load_links(config), defaultdict(list)
    for seed in range(config.seed, config.seed + options.seeds):
        seeded = load_config(config, {"seed": seed})
        dataset = split_ratings(ratings, config.split, seed)
        for *row, value in figures(seeded, dataset, links, options.epsilons, not options.no_exact):
            found[tuple(row)].append(value)
    for (users, name), values in found.items():
        print(f"{users:<14}{name:<24}{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}")


if __name__ == "__main__":
    main()
