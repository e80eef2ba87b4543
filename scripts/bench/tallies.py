"""Time the private release: a series' first batch, and once a welcome of new users.

    python scripts/bench/tallies.py epinions --groups 12 6 3
    python scripts/bench/tallies.py epinions --groups 3 --growth 10

Both parties run on this host, and the matching is included. Every user of the config votes, for a
random group. Growth repeats the users and their links under new ids.
"""

import argparse
import secrets
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from sparsefed.config.load import load_config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.jobs.bench.measure import unit_seconds
from sparsefed.party.rating.tallies import ask
from sparsefed.party.tallies import ASK, FIRST_VOTE, NO_GROUP, REPEAT_VOTE, Batch

NEW_USERS = 100


def grown(ids, growth: int) -> list[str]:
    return [f"{copy}/{id_}" for copy in range(growth) for id_ in ids]


def cpu_seconds() -> float:
    """Of the whole host, since workers that are killed report to nobody."""
    times = psutil.cpu_times()
    return times.user + times.system + times.nice


def report(name: str, config, batch: Batch, folder: Path, links: pd.DataFrame) -> None:
    unit = unit_seconds()
    cpu, started = cpu_seconds(), time.perf_counter()
    tallies = ask(config, batch, folder, links)
    seconds, cost = time.perf_counter() - started, tallies.cost
    print(
        f"{name:<8}{len(batch.ids):>9,}{batch.groups:>7}{tallies.answered.sum():>9,}"
        f"{seconds:>9.1f}{seconds / unit:>9,.0f}"
        f"{cost.setup_seconds:>10.1f}{cpu_seconds() - cpu:>8.1f}{cost.total_bytes / 1e6:>8.2f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--groups", type=int, nargs="+", default=[12])
    parser.add_argument("--growth", type=int, nargs="+", default=[1])
    options = parser.parse_args()
    config = load_config(options.config, options.overrides)
    epsilon, random = config.privacy.epsilon or 1.0, np.random.default_rng(0)
    users, links = load_ratings(config).users.ids, load_links(config)
    members, cells = np.array(links.users.ids, object), links.matrix.tocoo()
    print("batch       users groups  tallies  seconds    units  matching   CPU-s      MB")
    for growth in options.growth:
        ids = grown(users, growth)
        ends = {
            "user": grown(members[cells.row], growth),
            "friend": grown(members[cells.col], growth),
        }
        frame = pd.DataFrame(ends)
        new = [*sorted(set(grown(members, 1)) - set(ids)), *map(str, range(NEW_USERS))][:NEW_USERS]
        for groups in options.groups:
            series, votes = secrets.token_hex(16), random.integers(groups, size=len(ids))
            first = Batch(series, 0, epsilon, groups, ids, np.full(len(ids), FIRST_VOTE), votes)
            roles = np.repeat([REPEAT_VOTE, ASK], [len(ids), NEW_USERS])
            votes = np.append(votes, [NO_GROUP] * NEW_USERS)
            welcome = Batch(series, 1, epsilon, groups, ids + new, roles, votes)
            with tempfile.TemporaryDirectory() as folder:
                report("first", config, first, Path(folder), frame)
                if (growth, groups) == (options.growth[0], options.groups[0]):
                    report("welcome", config, welcome, Path(folder), frame)


if __name__ == "__main__":
    main()
