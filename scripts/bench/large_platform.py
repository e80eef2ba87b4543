"""Measure a platform far larger than its shop, with a real `index` and `serve` on this host.

    python scripts/bench/large_platform.py FOLDER --members 10000000 --shop 100000

FOLDER gets three platforms: the large one, one of a tenth of its size, and the small one, which has
only the shop's users and the links among them. The steps run in order, or those of --steps alone.
Each figure is printed and added to FOLDER/figures.jsonl as soon as it is known. Voters vote for a
random group, since no cost depends on it. Sign-ups come one at a time on a kept connection.
"""

import argparse
import json
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import platform_data
import psutil
import services
from services import RATING_KEYS, SOCIAL_YAML, SPARSEFED, Service, social_party

from sparsefed.config.load import load_config
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.rating.series.requests import Plan
from sparsefed.party.rating.series.store import SeriesStore
from sparsefed.transport.certificates import write_trial_set

STEPS = ("generate", "build", "first-terms", "later-terms", "sign-ups", "reload", "second-shop")
LIMITS = "limits.max_degree=512"
LINKS_PER_MEMBER, SIGN_UPS = 10, 100
ASKER_STEP = 20  # every twentieth of the shop's users never votes, and so can sign up
SPARE_SECONDS = 3  # for the server's spare process to get ready


def family_megabytes(process: psutil.Process) -> float:
    """The resident memory of a process and all its descendants."""
    total = 0
    with suppress(psutil.NoSuchProcess):
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += each.memory_info().rss
    return total / 1e6


def folder_megabytes(path: Path) -> float:
    total = 0
    with suppress(FileNotFoundError):  # a build is changing it
        for file in path.rglob("*"):
            with suppress(FileNotFoundError):
                total += file.stat().st_size
    return total / 1e6


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.home: Path = options.folder.absolute()
        self.members, self.shop, self.groups = options.members, options.shop, options.groups
        groups = np.random.default_rng(0).integers(self.groups, size=self.shop).tolist()
        self.votes = {f"user{at}": group for at, group in enumerate(groups) if at % ASKER_STEP}

    def note(self, what: str, **figures: float) -> None:
        line = json.dumps({"what": what} | {name: round(n, 3) for name, n in figures.items()})
        print(line, flush=True)
        with (self.home / "figures.jsonl").open("a") as file:
            file.write(line + "\n")

    def generate(self) -> None:
        sizes = {"large": self.members, "tenth": self.members // 10, "small": self.members}
        for name, members in sizes.items():
            here, only = self.home / name, self.shop if name == "small" else None
            platform_data.write(here, members, LINKS_PER_MEMBER * members, only)
            (here / "social.yaml").write_text(SOCIAL_YAML)
            write_trial_set(here / "certs")

    def build(self) -> None:
        for name in ("large", "tenth"):
            here, memory, disk = self.home / name, 0.0, 0.0
            index = here / "ledger.json.index"
            shutil.rmtree(index, ignore_errors=True)
            command = [*SPARSEFED, "index", "social.yaml", LIMITS, "--json"]
            started = time.perf_counter()
            with psutil.Popen(command, cwd=here, stdout=subprocess.PIPE) as build:
                while build.poll() is None:
                    memory = max(memory, family_megabytes(build))
                    disk = max(disk, folder_megabytes(index))
                    time.sleep(0.2)
                report = json.loads(build.stdout.read())
            self.note(
                f"build {name}",
                **{key: report[key] for key in ("members", "links", "new_tags")},
                seconds=time.perf_counter() - started,
                peak_memory_mb=memory,
                peak_disk_mb=disk,
                index_mb=folder_megabytes(index),
            )

    def first_terms(self) -> None:
        small, large = (self._term(name, "first term") for name in ("small", "large"))
        self.note("tags", bytes_per_member=(large[1] - small[1]) / (self.members - self.shop))

    def later_terms(self) -> None:
        small, large = (self._term(name, "later term") for name in ("small", "large"))
        self.note("later term, large / small", time=large[0] / small[0], bytes=large[1] / small[1])

    def sign_ups(self) -> None:
        with self._serving("large") as (social, line):
            self._sign_up(line)  # which dials
            session = min(psutil.Process(social.process.pid).children(), key=lambda p: p.pid)
            costs, memory = [], 0.0
            for _ in range(SIGN_UPS):
                costs.append(self._sign_up(line))
                memory = max(memory, family_megabytes(session))
            (median, _), (seconds, size) = np.percentile(costs, [50, 95], axis=0)
            self.note(
                "sign-ups",
                median_seconds=median,
                p95_seconds=seconds,
                p95_bytes=size,
                session_mb=memory,
                server_mb=social.megabytes(),
            )

    def reload(self) -> None:
        with self._serving("large") as (social, line):
            self._sign_up(line)
            with (social.folder / "members.txt").open("a") as file:
                file.write(f"joined{time.time_ns()}\n")
            started = time.perf_counter()
            social.reload()
            self.note("reload with one more member", seconds=time.perf_counter() - started)
            seconds, size = self._sign_up(line)
            self.note("first sign-up after it", seconds=seconds, bytes=size)

    def second_shop(self) -> None:
        """A new series with a hundred voters. Its time is that of fetching the members' tags."""
        with self._serving("large") as (social, line):
            plan = Plan(votes=dict(list(self.votes.items())[:100]), new_term=True)
            seconds, size = self._ask(line, social.folder / f"run-{time.time_ns()}", plan)
            self.note("second shop's first request", seconds=seconds, bytes=size)

    def _term(self, name: str, what: str) -> tuple[float, int]:
        with self._serving(name) as (social, line):
            plan = Plan(votes=self.votes, new_term=True)
            seconds, size = self._ask(line, social.folder / "run", plan)
        self.note(f"{what}, {name}", voters=len(self.votes), seconds=seconds, bytes=size)
        return seconds, size

    def _sign_up(self, line: SeriesLine) -> tuple[float, int]:
        """Ask about the next user who has not asked, also in an earlier run of this script."""
        run = self.home / "large/run"
        with folder.reading(run) as store:
            asker = f"user{store.requests * ASKER_STEP}"
        cost = self._ask(line, run, Plan([asker]))
        assert line.common == 1, "the platform did not know this user"
        return cost

    def _ask(self, line: SeriesLine, run: Path, plan: Plan) -> tuple[float, int]:
        """The seconds and the bytes of one request."""
        if not folder.has_series(run):
            with closing(SeriesStore.new(1.0, self.groups)) as store:
                folder.create(run, store)
        started, before = time.perf_counter(), line.cost.total_bytes
        with folder.holding(run) as store:
            line.ask(store, plan)
        return time.perf_counter() - started, line.cost.total_bytes - before

    @contextmanager
    def _serving(self, name: str) -> Iterator[tuple[Service, SeriesLine]]:
        here, started = self.home / name, time.perf_counter()
        with social_party(here, here / "serve.log", LIMITS) as social:
            self.note(f"start {name}", seconds=time.perf_counter() - started)
            files = {
                key: str(here / RATING_KEYS[key]) for key in ("peer.cert", "peer.key", "peer.ca")
            }
            keys = files | {"peer.address": f"localhost:{social.port}"}
            time.sleep(SPARE_SECONDS)
            with closing(SeriesLine(load_config(load_config({}, keys), [LIMITS]))) as line:
                yield social, line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--members", type=int, default=10_000_000)
    parser.add_argument("--shop", type=int, default=100_000)
    parser.add_argument("--groups", type=int, default=12)
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    options = parser.parse_args()
    services.PATIENCE = 3600  # a reload builds the index
    benchmark = Benchmark(options)
    for step in options.steps:
        getattr(benchmark, step.replace("-", "_"))()


if __name__ == "__main__":
    main()
