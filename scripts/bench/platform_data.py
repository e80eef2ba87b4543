"""Write a synthetic platform's members.txt and links.csv, in bounded memory.

    python scripts/bench/platform_data.py FOLDER --members 10000000 --links 100000000

Member i is called user<i>. The numbers of links are log-normal, so most members have few and some
have thousands. Most links go to a member with a nearby number, as within a town, and a few hubs get
a hundredth of all links between them. The rows are in random order, and some repeat, as in a log.
With --only N, just the first N members and the links among them are written.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

CHUNK = 2_000_000
SKEW = 1.2  # the standard deviation of the logarithm of a member's activity
NEARBY_SHARE, NEARBY_DISTANCE = 0.7, 2000
HUB_SHARE, HUBS = 0.01, 5


def ids(numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise("user", pa.array(numbers).cast(pa.string()), "")


def link_chunks(members: int, links: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers of the user and of the friend in each row."""
    random = np.random.default_rng(seed)
    activity = np.cumsum(random.lognormal(0, SKEW, members))
    hubs = np.linspace(0, members, HUBS, endpoint=False, dtype=np.int64)

    def active(count: int) -> np.ndarray:
        ascending = np.sort(random.uniform(0, activity[-1], count))  # which are found far sooner
        return random.permutation(activity.searchsorted(ascending))

    for start in range(0, links, CHUNK):
        count = min(CHUNK, links - start)
        users, kind = active(count), random.random(count)
        nearby = (users + random.laplace(0, NEARBY_DISTANCE, count).astype(np.int64)) % members
        friends = np.where(kind < NEARBY_SHARE, nearby, active(count))
        yield users, np.where(kind > 1 - HUB_SHARE, random.choice(hubs, count), friends)


def write(folder: Path, members: int, links: int, only: int | None = None, seed: int = 0) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    kept, plain = only or members, csv.WriteOptions(include_header=False, quoting_style="none")
    with (folder / "members.txt").open("wb") as file:
        for start in range(0, kept, CHUNK):
            numbers = np.arange(start, min(start + CHUNK, kept))
            csv.write_csv(pa.table({"id": ids(numbers)}), file, plain)
    with (folder / "links.csv").open("wb") as file:
        file.write(b"user,friend\n")
        for users, friends in link_chunks(members, links, seed):
            inside = (users < kept) & (friends < kept)
            rows = pa.table({"user": ids(users[inside]), "friend": ids(friends[inside])})
            csv.write_csv(rows, file, plain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--members", type=int, default=1_000_000)
    parser.add_argument("--links", type=int, help="by default ten for each member")
    parser.add_argument("--only", type=int, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    links = options.links or 10 * options.members
    write(options.folder, options.members, links, options.only, options.seed)


if __name__ == "__main__":
    main()
