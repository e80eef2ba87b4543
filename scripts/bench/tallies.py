"""Time a series against a real `serve` with data.members: terms, one welcome, and a day's voters.

    python scripts/bench/tallies.py epinions --growth 1 10

Both parties run on this host. All but a few of the config's users vote, for a random group. Growth
repeats the users and their links under new ids. Each request has a connection of its own.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from sparsefed.config.load import load_config
from sparsefed.config.schema import Config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.jobs.bench.measure import unit_seconds
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.transport.certificates import write_trial_set

WELCOMES, NEW_VOTERS = 5, 30


def grown(ids, growth: int) -> list[str]:
    return [f"{copy}x{id_}" for copy in range(growth) for id_ in ids]


@contextmanager
def serving(here: Path, overrides: list[str]) -> Iterator[Config]:
    """Serve the folder's files, and yield the rating party's config."""
    write_trial_set(here / "certs", ())
    tls = "peer: {{cert: {0}/{1}.pem, key: {0}/{1}.key, ca: {0}/ca.pem, address: '{2}'}}\n"
    social = tls.format(here / "certs", "social", "127.0.0.1:0") + "data: {members: members.txt}"
    (here / "social.yaml").write_text(social)
    command = [sys.executable, "-m", "sparsefed", "serve", "social.yaml", *overrides]
    with (log := here / "serve.log").open("w") as file:
        server = subprocess.Popen(command, cwd=here, stderr=file)
    try:
        while "Listening on" not in log.read_text():
            assert server.poll() is None, log.read_text()
            time.sleep(0.1)
        port = log.read_text().split("Listening on 127.0.0.1:")[1].split(",")[0]
        (here / "rating.yaml").write_text(tls.format(here / "certs", "rating", f"localhost:{port}"))
        yield load_config(here / "rating.yaml")
    finally:
        server.terminate()
        server.wait()


def timed(config: Config, run: Path, plan: Plan, rest: float) -> tuple[float, float, int]:
    """One request's seconds, secure seconds and bytes, once the server's spare process is ready."""
    time.sleep(rest)
    started = time.perf_counter()
    with folder.holding(run) as store, closing(SeriesLine(config)) as line:
        line.ask(store, plan)
    return time.perf_counter() - started, line.cost.secure_seconds, line.cost.total_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--groups", type=int, default=12)
    parser.add_argument("--growth", type=int, nargs="+", default=[1])
    parser.add_argument("--serve", nargs="*", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    config, random = load_config(options.config, options.overrides), np.random.default_rng(0)
    users = load_ratings(config).users.ids
    cells = load_links(config).among(users).tocoo()
    print("request       users   seconds     units  secure s       bytes")
    for growth in options.growth:
        ids, ends = grown(users, growth), np.array(users, object)[[cells.row, cells.col]]
        order = random.permutation(ids).tolist()
        votes = dict(zip(order, random.integers(options.groups, size=len(ids)), strict=True))
        askers, late = order[:WELCOMES], order[WELCOMES : WELCOMES + NEW_VOTERS]
        first = {id_: votes[id_] for id_ in order[WELCOMES + NEW_VOTERS :]}
        steps = {
            "open a term": [Plan(votes=first, new_term=True)],
            "welcome one": [Plan([id_]) for id_ in askers],
            f"{NEW_VOTERS} voters": [Plan(votes=first | {id_: votes[id_] for id_ in late})],
            "later term": [Plan(votes=first, new_term=True)],
        }
        with tempfile.TemporaryDirectory() as name:
            here = Path(name)
            links = pd.DataFrame({"user": grown(ends[0], growth), "friend": grown(ends[1], growth)})
            links.to_csv(here / "links.csv", index=False)
            (here / "members.txt").write_text("\n".join(ids))
            with closing(SeriesStore.new(config.privacy.epsilon or 1.0, options.groups)) as store:
                folder.create(here / "run", store)
            with serving(here, options.serve) as rating:
                for step, plans in steps.items():
                    unit = unit_seconds()
                    runs = [timed(rating, here / "run", plan, 2 + growth / 5) for plan in plans]
                    seconds, secure, size = map(statistics.median, zip(*runs, strict=True))
                    print(
                        f"{step:<11}{len(ids):>8,}{seconds:>10.2f}{seconds / unit:>10,.0f}"
                        f"{secure:>10.2f}{size:>12,}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
