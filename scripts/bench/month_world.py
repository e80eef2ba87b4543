"""The two companies of month.py: their services, their daily routine, and the shop's callers."""

import http.client
import itertools
import json
import os
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib import resources
from pathlib import Path

import numpy as np
import yaml
from services import RATING_KEYS, SOCIAL_YAML, Service, command, shop_api, social_party

import sparsefed
from sparsefed.transport.certificates import LOOPBACK_NAMES, Authority


def max_shrink_of(template: str) -> float:
    """The guard against broken exports, as `sparsefed init` sets it."""
    text = (resources.files("sparsefed") / "configs/examples" / template).read_text()
    return yaml.safe_load(text)["data"]["max_shrink"]


FIRST_USERS, JOINERS, FRIENDS = 120, 6, 12
CALLERS, PAUSE_SECONDS = 2, 0.1
SETTINGS = RATING_KEYS | {
    "data.max_shrink": max_shrink_of("rating-party.yaml"),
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


class World:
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
        keys = "compute.workers=1", f"data.max_shrink={max_shrink_of('social-party.yaml')}"
        self.social = social_party(root / "social", root / "serve.log", *keys)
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
        self.write_members()

    def write_members(self, share: float = 1) -> None:
        """The newest come first, so a file that is cut to a ``share`` loses voters."""
        members = sorted(self.members, reverse=True)[: int(share * len(self.members))]
        (self.social.folder / "members.txt").write_text("\n".join(map(name, members)))

    def train(self, out: str | None = None, share: float = 1) -> None:
        """Train tonight's run, or the one named ``out``, on a ``share`` of the users' ratings."""
        rows = (
            f"{name(user)},item-{2 * item + user % 2}\n"
            for user in sorted(self.raters)[: int(share * len(self.raters))]
            for item in np.random.default_rng(user).choice(15, 10, replace=False)
        )
        os.chdir(self.api.folder)
        Path("ratings.csv").write_text("user,item\n" + "".join(rows))
        keys = SETTINGS | {"peer.address": f"localhost:{self.social.port}"}
        if self.day:
            keys["privacy.reuse"] = f"runs/{self.day - 1}"
            keys["privacy.term_days"] = 0 if self.day % 10 == 1 else 30
        sparsefed.train(sparsefed.load_config({}, keys), f"runs/{out or self.day}")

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

    def issue_certificate(self, service: Service) -> None:
        """From a new authority, so that the other party takes the old certificate no more."""
        is_social, authority = service is self.social, Authority()
        role, other = ("social", self.api) if is_social else ("rating", self.social)
        pair = authority.issue(role, LOOPBACK_NAMES if is_social else ())
        for suffix, content in zip(("pem", "key"), pair, strict=True):
            (path := service.folder / f"certs/{role}.{suffix}").write_bytes(content)
            path.chmod(0o600)
        (other.folder / "certs/ca.pem").write_bytes(authority.certificate)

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

    def served_run(self) -> str:
        return Path(self.call("/health")["run"]).name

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
