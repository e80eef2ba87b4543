"""A month in production, played fast against a real `serve` and `api` on loopback.

    python scripts/bench/month.py
    python scripts/bench/month.py --days 1

Each day users join and leave on both sides, and the shop trains at night. The API is under load
throughout. In the first half each service is killed, reloaded, moved and given a new certificate,
during sign-ups. In the second half the social party hangs now and then, but neither restarts, so
that any growth of their memory shows.

It exits with 1 if a call failed, a tally was lost, a second charge was made or memory grew.
"""

import argparse
import http.client
import itertools
import json
import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
from services import RATING_KEYS, SOCIAL_YAML, Service, command, shop_api, social_party, wait_until

import sparsefed
from sparsefed.party.rating.series import folder
from sparsefed.party.series.request import ASK
from sparsefed.transport.certificates import LOOPBACK_NAMES, Authority

FIRST_USERS, JOINERS, FRIENDS, KEPT_RUNS = 120, 6, 12, 3
CALLERS, PAUSE_SECONDS = 2, 0.1
FROZEN_SECONDS = 5
MOST_GROWTH_MB = 5
SETTINGS = RATING_KEYS | {
    "model.feedback": "implicit",
    "model.factors": 2,
    "model.groups": 2,
    "model.blend": False,
    "model.beta": 1.0,
    "train.epochs": 3,
    "privacy.epsilon": 4,
    "compute.workers": 1,
    "tracking.uri": None,
}


def name(number: int) -> str:
    return f"person-{number}"


class Month:
    """Users are numbers. Even ones like the even items, and have even friends."""

    def __init__(self, root: Path) -> None:
        self.root, self.day, self.faults = root, 0, list[str]()
        self.members, self.raters = set(range(FIRST_USERS)), set(range(FIRST_USERS))
        self.numbers = itertools.count(FIRST_USERS)
        self.early_bird = next(self.numbers)  # joins the shop a day before the platform
        self.tallies: dict[int, list[int]] = {}  # of those who signed up, as first stored
        self.forgotten: set[int] = set()
        self.sign_ups: list[tuple[float, str | None]] = []  # the seconds and the source of each
        self.codes: Counter[int | str] = Counter()
        self.api_is_down, self.api_stops, self.is_over = False, 0, threading.Event()
        self.social = social_party(root / "social", root / "serve.log", "compute.workers=1")
        self.api = shop_api(root / "shop", root / "api.log", "runs/0")

    def begin(self, running: ExitStack) -> None:
        for service in (self.social, self.api):
            (service.folder / "certs").mkdir(parents=True)
        for service in (self.social, self.api):
            self.issue_certificate(service)
        (self.social.folder / "social.yaml").write_text(SOCIAL_YAML)
        self.write_links()
        running.enter_context(self.social)
        self.train()
        running.enter_context(self.api)
        callers = running.enter_context(ThreadPoolExecutor(CALLERS))
        self.load = [callers.submit(self.browse, seed) for seed in range(CALLERS)]
        running.callback(self.is_over.set)

    def play_day(self, mishaps: list[tuple[str, str]]) -> None:
        self.day += 1
        joiners = [self.early_bird, *itertools.islice(self.numbers, JOINERS * (len(mishaps) + 2))]
        self.members.update(joiners)
        self.leave()
        waiting = iter(joiners)
        for mishap, service in mishaps:
            with self.signing_up(waiting):
                self.wait_for_a_request()
                getattr(self, mishap)(getattr(self, service))
        with self.signing_up(waiting):
            self.early_bird = next(self.numbers)
            self.call("/recommend", user=name(self.early_bird), welcome=True)
        self.call("/welcome", users=list(map(name, joiners[:2])))
        self.raters.update(joiners[:2])
        with self.signing_up(waiting):
            self.train()
        wait_until(lambda: self.call("/health")["run"] == str(self.run.resolve()), "the new run")
        self.check_tallies(joiners)
        if self.day > KEPT_RUNS:
            shutil.rmtree(self.run.with_name(str(self.day - KEPT_RUNS)))

    # The two companies' routine.

    @property
    def run(self) -> Path:
        return self.api.folder / "runs" / str(self.day)

    def write_links(self) -> None:
        pairs = (
            (user, (user + 2 * step) % FIRST_USERS)
            for user in sorted(self.members)
            for step in range(1, FRIENDS + 1)
        )
        links = (f"{name(a)},{name(b)}\n" for a, b in pairs if b in self.members)
        (self.social.folder / "links.csv").write_text("user,friend\n" + "".join(links))
        (self.social.folder / "members.txt").write_text("\n".join(map(name, self.members)))

    def train(self) -> None:
        rows = (
            f"{name(user)},item-{2 * item + user % 2}\n"
            for user in sorted(self.raters)
            for item in np.random.default_rng(user).choice(15, 10, replace=False)
        )
        os.chdir(self.api.folder)
        Path("ratings.csv").write_text("user,item\n" + "".join(rows))
        keys = SETTINGS | {"peer.address": f"localhost:{self.social.port}"}
        if self.day:
            keys["privacy.reuse"] = f"runs/{self.day - 1}"
            keys["privacy.term_days"] = 0 if self.day % 10 == 1 else 30
        sparsefed.train(sparsefed.load_config({}, keys), f"runs/{self.day}")

    def leave(self) -> None:
        """A voter leaves each company, and one who signed up leaves the shop."""
        gone = self.day * 2
        self.members.remove(gone)
        (self.root / "gone.txt").write_text(name(gone))
        command(self.social.folder, "forget", "social.yaml", str(self.root / "gone.txt"))
        self.write_links()
        self.social.reload()
        users = [gone + 1, *sorted(self.tallies)[-1:]]
        done = self.call("/forget", users=list(map(name, users)))
        if done != {"forgotten": list(map(name, users)), "unreached": []}:
            self.faults.append(f"/forget gave {done}")
        self.forgotten.update(users)
        self.raters -= self.forgotten
        self.tallies = {user: its for user, its in self.tallies.items() if user not in users}

    # The callers.

    def call(self, route: str, **body: object) -> dict:
        """The answer, which is empty if there was none."""
        stops, was_down = self.api_stops, self.api_is_down
        line = http.client.HTTPConnection("127.0.0.1", self.api.port, timeout=120)
        try:
            request = ("POST", route, json.dumps(body)) if body else ("GET", route, None)
            line.request(*request, {"Content-Type": "application/json"})
            answer = line.getresponse()
            found = json.load(answer)
            self.codes[answer.status] += 1
            return found
        except (OSError, http.client.HTTPException):
            is_excused = was_down or stops != self.api_stops
            self.codes["API stopped" if is_excused else "no answer"] += 1
            return {}
        finally:
            line.close()

    def browse(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        while not self.is_over.wait(PAUSE_SECONDS):
            user = name(int(random.integers(self.early_bird + 1)))
            self.call("/recommend", user=user, history=["item-1"] * int(random.integers(2)))
            self.call("/predict", pairs=[{"user": user, "item": "item-2"}])

    @contextmanager
    def signing_up(self, users: Iterator[int]) -> Iterator[None]:
        """The next few users sign up during the block."""

        def sign_up(place: int, user: int) -> None:
            time.sleep(0.03 * place)
            started = time.perf_counter()
            source = self.call("/recommend", user=name(user), welcome=True).get("source")
            self.sign_ups.append((time.perf_counter() - started, source))

        with ThreadPoolExecutor(JOINERS) as customers:
            calls = customers.map(sign_up, range(JOINERS), users)
            yield
            list(calls)

    # The mishaps.

    def wait_for_a_request(self) -> None:
        """So that a mishap meets one that the social party may have answered and we lack."""
        deadline = time.monotonic() + 3
        with folder.reading(self.api.folder / "runs/0") as store:
            while not store["pending"] and time.monotonic() < deadline:
                time.sleep(0.002)
        time.sleep(0.02)

    @contextmanager
    def stopped(self, service: Service, number: int) -> Iterator[None]:
        self.api_is_down = service is self.api
        self.api_stops += self.api_is_down
        if service.stop(number) and number == signal.SIGTERM:
            self.faults.append("a service did not exit with 0 on SIGTERM")
        yield
        service.start()
        self.api_is_down = False

    def kill(self, service: Service) -> None:
        with self.stopped(service, signal.SIGKILL):
            pass

    def reload(self, service: Service) -> None:
        service.reload()

    def freeze(self, service: Service) -> None:
        service.process.send_signal(signal.SIGSTOP)
        time.sleep(FROZEN_SECONDS)
        service.process.send_signal(signal.SIGCONT)

    def move(self, service: Service) -> None:
        with self.stopped(service, signal.SIGTERM):
            old, new = service.folder, self.root / f"{service.folder.name}-moved"
            service.folder = shutil.copytree(old, new)
            os.chdir(self.api.folder)
            shutil.rmtree(old)
        if service is self.social:
            self.call("/recommend", user="a stranger", welcome=True)  # which is refused
            if "1 suspended" not in command(new, "ledger", "social.yaml", "--moved"):
                self.faults.append("the moved series was not suspended")

    def recertify(self, service: Service) -> None:
        self.issue_certificate(service)
        self.social.reload()
        self.api.reload()

    def issue_certificate(self, service: Service) -> None:
        """From a new authority, so that the other party takes the old certificate no more."""
        is_social, authority = service is self.social, Authority()
        role, other = ("social", self.api) if is_social else ("rating", self.social)
        pair = authority.issue(role, LOOPBACK_NAMES if is_social else ())
        for suffix, content in zip(("pem", "key"), pair, strict=True):
            (path := service.folder / f"certs/{role}.{suffix}").write_bytes(content)
            path.chmod(0o600)
        (other.folder / "certs/ca.pem").write_bytes(authority.certificate)

    # The checks.

    def check_tallies(self, joiners: list[int]) -> None:
        """A user can ask only once, so one whose answer was lost would stay unanswered."""
        self.call("/welcome", users=list(map(name, joiners)))
        with folder.reading(self.run) as store:
            series = store.snapshot()
        stored: dict[str, list[list[int]]] = {}
        for owner, role, counts in zip(series.owners, series.roles, series.counts, strict=True):
            if role == ASK:
                stored.setdefault(series.users.ids[owner], []).append(counts.tolist())
        for user in (*self.tallies, *joiners):
            found = stored.get(name(user), [])
            if len(found) != 1 or self.tallies.setdefault(user, found[0]) != found[0]:
                self.faults.append(f"day {self.day}: user {user} has the tallies {found}")
        expected = dict.fromkeys(joiners, "friends") | dict.fromkeys(joiners[:2], "history")
        for user, source in (expected | dict.fromkeys(self.forgotten, "popular")).items():
            if (found := self.call("/recommend", user=name(user)).get("source")) != source:
                self.faults.append(f"day {self.day}: user {user} got {found}, and not {source}")

    def check_end(self) -> None:
        self.is_over.set()
        for caller in self.load:
            caller.result()
        if wrong := set(self.codes) - {200, "API stopped"}:
            self.faults.append(f"calls ended with {wrong}")
        ledger = json.loads(command(self.social.folder, "ledger", "social.yaml", "--json"))
        spent = [peer["epsilon_spent"] for peer in ledger["peers"].values()]
        states = [series["state"] for series in ledger["series"]]
        if (spent, states) != ([SETTINGS["privacy.epsilon"]], ["active"]):
            self.faults.append(f"the ledger shows {ledger}")
        logs = self.api.log + self.social.log
        self.faults += [f"a log has {w!r}" for w in ("person-", "barred", "bug") if w in logs]
        libraries = psutil.Process(self.api.process.pid).memory_maps()
        if any("/torch/" in library.path for library in libraries):
            self.faults.append("the API has torch in memory")
        print(f"Calls: {dict(self.codes)}. Tallies kept: {len(self.tallies)}. ε spent: {spent}.")
        seconds, sources = zip(*self.sign_ups, strict=True)
        print(f"Sign-ups: {dict(Counter(sources))}. The slowest took {max(seconds):.1f} s.")
        print(f"Lost answers fetched again: {self.social.log.count('latest replies again')}.")

    def check_memory(self, megabytes: list[tuple[float, float]]) -> None:
        """Medians of the first and of the last third, so that no passing peak decides."""
        third = len(megabytes) // 3
        early, late = np.median(megabytes[:third], 0), np.median(megabytes[-third:], 0)
        for service, before, after in zip(("api", "serve"), early, late, strict=True):
            print(f"Memory of {service}: {before:.1f} MB, then {after:.1f} MB.")
            if after > before + MOST_GROWTH_MB:
                self.faults.append(f"the memory of {service} grew")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30, choices=range(1, 56), metavar="1..55")
    days = parser.parse_args().days
    logging.getLogger("sparsefed").setLevel(logging.ERROR)  # the trainings are short on purpose
    mishaps = list(itertools.product(("kill", "reload", "move", "recertify"), ("social", "api")))
    rough = max(days // 2, 1)
    mishaps *= max(rough // 7, 1)
    with tempfile.TemporaryDirectory() as root, ExitStack() as running:
        month, megabytes = Month(Path(root)), []
        try:
            month.begin(running)
            for day in range(days):
                later = [("freeze", "social")] * (day % 5 == 0)
                month.play_day(mishaps[day::rough] if day < rough else later)
                megabytes.append((month.api.megabytes(), month.social.megabytes()))
                print("Day {}: api {:.1f} MB, serve {:.1f} MB".format(day + 1, *megabytes[-1]))
            month.check_end()
            if days - rough >= 3:
                month.check_memory(megabytes[rough:])
        except BaseException:
            month.faults.append("it was cut short")
            raise
        finally:
            if month.faults:
                logs = (path.read_text()[-6000:] for path in Path(root).glob("*.log"))
                print(*logs, *month.faults, sep="\n", file=sys.stderr)
    sys.exit(bool(month.faults))


if __name__ == "__main__":
    main()
