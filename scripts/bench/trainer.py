"""One epoch of gradient descent beside the sparse products that it cannot avoid, on one thread.

python scripts/bench/trainer.py epinions model.biases=true
python scripts/bench/trainer.py demo model.factors=20 --random-ratings 10000000
"""

import argparse
import resource
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.ratings import Ratings, Triples, load_ratings
from sparsefed.data.split import Dataset, split_ratings
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.model.fitting.descent import Descent

TIMED_EPOCHS = 15
RATINGS_PER_USER, RATINGS_PER_ITEM = 25, 100  # the shape of the random set


def floor_and_epoch(config: Config, dataset: Dataset) -> tuple[float, float]:
    """The median seconds of an epoch's four sparse torch calls alone, and of the whole epoch."""
    descent = Descent(dataset, config)
    train, validation = descent.objective.train, descent.objective.validation
    users, items = descent.tables
    floors, epochs = [], []
    for _ in range(TIMED_EPOCHS):
        start = time.process_time()
        dots = train.dots(users, items)
        train.sum_by_user(dots, items)
        train.sum_by_item(dots, users)
        validation.dots(users, items)
        middle = time.process_time()
        descent.step()
        floors.append(middle - start)
        epochs.append(time.process_time() - middle)
    return float(np.median(floors)), float(np.median(epochs))


def random_ratings(count: int) -> Ratings:
    random = np.random.default_rng(0)
    users, items = count // RATINGS_PER_USER, count // RATINGS_PER_ITEM
    user, item = np.divmod(np.unique(random.integers(users * items, size=count)), items)
    stars = random.integers(1, 6, len(user)).astype(np.float32)
    triples = Triples(user.astype(np.int32), item.astype(np.int32), stars)
    names = [Vocabulary(map(str, range(size))) for size in (users, items)]
    return Ratings(names[0], names[1], triples, None, (1.0, 5.0), {}, "random")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--random-ratings", type=int, metavar="N", help="in place of the data")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    config = load_config(arguments.config, arguments.overrides)
    size = arguments.random_ratings
    ratings = random_ratings(size) if size else load_ratings(config)
    dataset = split_ratings(ratings, config.split, config.seed)
    floor, epoch = floor_and_epoch(config, dataset)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3  # Linux counts in kB
    print(
        f"{len(dataset.train):,} training ratings, {config.model.factors} factors: "
        f"{epoch * 1e3:.1f} ms an epoch without the social term; floor {floor * 1e3:.1f} ms "
        f"({epoch / floor:.2f}×); peak memory {peak:,.0f} MB"
    )


if __name__ == "__main__":
    main()
