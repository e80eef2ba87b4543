"""How often `compare` says that the graph helped: on random links, and on the demo's.

    python scripts/bench/verdicts.py --real
    python scripts/bench/verdicts.py model.feedback=explicit

Each comparison is one against a remote private release: all its seeds share one split and one
release. Each has a split and noise of its own, and new random links. For the count the tallies are
made in the clear, with the real noise. --real adds a comparison of each kind against `sparsefed
serve`, over TLS and with real cryptography.

No settings are searched. For lists, the verdict is about new users, who are served from their
tallies alone.
"""

import argparse
import json
import logging
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd

from sparsefed import compare, load_config
from sparsefed.data.sets.demo import DEMO_SEED, DEMO_USERS, community_set
from sparsefed.jobs.compare.report import Comparison
from sparsefed.jobs.trials.runner import Trials

RANDOM_USERS = 900
KINDS = ("random", "demo")
KEYS = [
    *("model.feedback=implicit", "split.new_users=0.2", "tracking.uri=null"),
    *("privacy.release=private", "privacy.epsilon=4"),
    *("compare.trials=1", "model.beta=3", "model.unobserved_weight=0.2", "train.optimizer=als"),
]
SPARSEFED = [sys.executable, "-m", "sparsefed"]


def write_set(kind: str, seed: int, folder: Path) -> None:
    """The demo's ratings and links, or such ratings with as many links between random users."""
    users = DEMO_USERS if kind == "demo" else RANDOM_USERS
    made = community_set(users, DEMO_SEED)
    ratings, links = made.ratings.tocoo(), np.transpose(made.links.nonzero())
    if kind == "random":
        links = np.unique(np.random.default_rng(seed).integers(users, size=links.shape), axis=0)
    columns = {"user": ratings.row, "item": ratings.col, "rating": ratings.data}
    pd.DataFrame(columns).to_csv(folder / "ratings.csv", index=False)
    pd.DataFrame(links, columns=["user", "friend"]).to_csv(folder / "links.csv", index=False)


class OneRelease(Trials):
    """Shares one split and one release between the seeds, as with a remote social party."""

    def dataset(self, seed: int):
        self.one_split = True
        return super().dataset(seed)


def in_the_clear(kind: str, seed: int, keys: Sequence[str] = ()) -> Comparison:
    with (
        TemporaryDirectory() as folder,
        mock.patch("sparsefed.jobs.compare.run.Trials", OneRelease),
        mock.patch("sparsefed.jobs.compare.run.publish", lambda comparison, run: comparison),
    ):
        write_set(kind, seed, Path(folder))
        own = [f"data.dir={folder}", f"seed={seed}", "compare.secure_seeds=0"]
        return compare(load_config("demo", [*KEYS, *own, *keys]), Path(folder, "out"))


def against_a_server(kind: str, keys: Sequence[str]) -> str:
    """All that the command prints, and then the server's ledger."""
    with TemporaryDirectory() as folder, socket.socket() as probe:
        write_set(kind, 0, Path(folder))
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()

        def run(*arguments: str) -> str:
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            return subprocess.run(
                [*SPARSEFED, *arguments], cwd=folder, check=True, **options
            ).stdout

        def side(role: str) -> list[str]:
            files = f"peer.cert=certs/{role}.pem", f"peer.key=certs/{role}.key"
            return [
                "demo",
                "data.dir=.",
                f"peer.address=localhost:{port}",
                *files,
                "peer.ca=certs/ca.pem",
            ]

        run("certs", "certs", "--host", "localhost")
        social, log = [*side("social"), "policy.epsilon_budget=8"], Path(folder, "serve.log")
        with log.open("w") as errors:
            server = subprocess.Popen([*SPARSEFED, "serve", *social], cwd=folder, stderr=errors)
        try:
            while "Listening" not in log.read_text():
                if server.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.2)
            printed = run("compare", *side("rating"), *KEYS, *keys, "--out", "out")
        finally:
            server.terminate()
            server.wait()
        gain = json.loads(Path(folder, "out", "compare.json").read_text())["gain"]
        return f"{printed}gain in compare.json: {gain}\n{run('ledger', *social)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--count", type=int, default=40, help="comparisons of each kind")
    parser.add_argument("--real", action="store_true")
    arguments = parser.parse_args()
    logging.getLogger("sparsefed").setLevel(logging.ERROR)
    for kind in KINDS:
        verdicts = Counter()
        for number in range(arguments.count):
            found = in_the_clear(kind, 100 * number, arguments.overrides)
            verdicts[found.verdict.split(":")[0]] += 1
            print(f"{kind} links, {number + 1}: {found.gain}", file=sys.stderr)
        print(f"{kind} links, {arguments.count} comparisons: {dict(verdicts)}", flush=True)
        if arguments.real:
            print(against_a_server(kind, arguments.overrides), flush=True)


if __name__ == "__main__":
    main()
