"""A month in production, played fast against a real `serve` and `api` on loopback.

    python scripts/bench/month.py
    python scripts/bench/month.py --days 1

Each day users join and leave on both sides, and the shop trains at night. The API is under load
throughout. In the first half each service is killed, reloaded, moved and given a new certificate,
during sign-ups. That half also has a members file that is cut short, a broken export of ratings and
a training under a wrong clock. In the second half the social party hangs now and then, but neither
restarts, so that any growth of their memory shows.

It exits with 1 if a call failed, a tally or a ballot was lost, a bad run was served, a second
charge was made or memory grew.
"""

import argparse
import itertools
import json
import logging
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import numpy as np
import psutil
from month_mishaps import (
    broken_export,
    freeze,
    kill,
    move,
    recertify,
    reload,
    short_members_file,
    wait_for_a_request,
    wrong_clock,
)
from month_world import JOINERS, SETTINGS, World, name
from services import Service, command, wait_until

from sparsefed.party.rating.series import folder
from sparsefed.party.series.request import ASK

KEPT_RUNS = 3
MOST_GROWTH_MB = 5

Mishap = tuple[Callable[[World, Service], None], str]  # what happens, and to which service
BadNight = Callable[[World], AbstractContextManager[None]]


def play_day(world: World, mishaps: list[Mishap], bad_nights: list[BadNight]) -> None:
    world.day += 1
    rounds = len(mishaps) + len(bad_nights) + 2
    joiners = [world.early_bird, *itertools.islice(world.numbers, JOINERS * rounds)]
    world.members.update(joiners)
    world.leave()
    waiting = iter(joiners)
    for mishap, service in mishaps:
        with world.signing_up(waiting):
            wait_for_a_request(world)
            mishap(world, getattr(world, service))
    for bad_night in bad_nights:
        with bad_night(world), world.signing_up(waiting):
            pass
    with world.signing_up(waiting):
        world.early_bird = next(world.numbers)
        world.call("/recommend", user=name(world.early_bird), welcome=True)
    world.call("/welcome", users=list(map(name, joiners[:2])))
    world.raters.update(joiners[:2])
    with world.signing_up(waiting):
        world.train()
    wait_until(lambda: world.served_run() == world.run.name, "the new run")
    check_tallies(world, joiners)
    if world.day > KEPT_RUNS:
        shutil.rmtree(world.run.with_name(str(world.day - KEPT_RUNS)))


def check_tallies(world: World, joiners: list[int]) -> None:
    """A user can ask only once, so one whose answer was lost would stay unanswered."""
    world.call("/welcome", users=list(map(name, joiners)))
    with folder.reading(world.run) as store:
        series = store.snapshot()
    stored: dict[str, list[list[int]]] = {}
    for owner, role, counts in zip(series.owners, series.roles, series.counts, strict=True):
        if role == ASK:
            stored.setdefault(series.users.ids[owner], []).append(counts.tolist())
    for user in (*world.tallies, *joiners):
        found = stored.get(name(user), [])
        if len(found) != 1 or world.tallies.setdefault(user, found[0]) != found[0]:
            world.faults.append(f"day {world.day}: user {user} has the tallies {found}")
    expected = dict.fromkeys(joiners, "friends") | dict.fromkeys(joiners[:2], "history")
    for user, source in (expected | dict.fromkeys(world.forgotten, "popular")).items():
        if (found := world.call("/recommend", user=name(user)).get("source")) != source:
            world.faults.append(f"day {world.day}: user {user} got {found}, and not {source}")


def check_end(world: World) -> None:
    world.is_over.set()
    for caller in world.load:
        caller.result()
    if wrong := set(world.codes) - {200, "API stopped"}:
        world.faults.append(f"calls ended with {wrong}")
    ledger = json.loads(command(world.social.folder, "ledger", "social.yaml", "--json"))
    spent = [peer["epsilon_spent"] for peer in ledger["peers"].values()]
    states = [series["state"] for series in ledger["series"]]
    if (spent, states) != ([SETTINGS["privacy.epsilon"]], ["active"]):
        world.faults.append(f"the ledger shows {ledger}")
    logs = world.api.log + world.social.log
    world.faults += [f"a log has {w!r}" for w in ("person-", "barred", "bug") if w in logs]
    libraries = psutil.Process(world.api.process.pid).memory_maps()
    if any("/torch/" in library.path for library in libraries):
        world.faults.append("the API has torch in memory")
    print(f"Calls: {dict(world.codes)}. Tallies kept: {len(world.tallies)}. ε spent: {spent}.")
    seconds, sources = zip(*world.sign_ups, strict=True)
    print(f"Sign-ups: {dict(Counter(sources))}. The slowest took {max(seconds):.1f} s.")
    print(f"Lost answers fetched again: {world.social.log.count('latest replies again')}.")


def check_memory(world: World, megabytes: list[tuple[float, float]]) -> None:
    """Medians of the first and of the last third, so that no passing peak decides."""
    third = len(megabytes) // 3
    early, late = np.median(megabytes[:third], 0), np.median(megabytes[-third:], 0)
    for service, before, after in zip(("api", "serve"), early, late, strict=True):
        print(f"Memory of {service}: {before:.1f} MB, then {after:.1f} MB.")
        if after > before + MOST_GROWTH_MB:
            world.faults.append(f"the memory of {service} grew")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30, choices=range(1, 56), metavar="1..55")
    days = parser.parse_args().days
    logging.getLogger("sparsefed").setLevel(logging.ERROR)  # the trainings are short on purpose
    mishaps = list(itertools.product((kill, reload, move, recertify), ("social", "api")))
    bad_nights = [short_members_file, broken_export, wrong_clock]
    rough = max(days // 2, 1)
    mishaps *= max(rough // 7, 1)
    with tempfile.TemporaryDirectory() as root, ExitStack() as running:
        world, megabytes = World(Path(root)), []
        try:
            world.begin(running)
            for day in range(days):
                later = [(freeze, "social")] * (day % 5 == 0)
                if day < rough:
                    play_day(world, mishaps[day::rough], bad_nights[day::rough])
                else:
                    play_day(world, later, [])
                megabytes.append((world.api.megabytes(), world.social.megabytes()))
                print("Day {}: api {:.1f} MB, serve {:.1f} MB".format(day + 1, *megabytes[-1]))
            check_end(world)
            if days - rough >= 3:
                check_memory(world, megabytes[rough:])
        except BaseException:
            world.faults.append("it was cut short")
            raise
        finally:
            if world.faults:
                logs = (path.read_text()[-6000:] for path in Path(root).glob("*.log"))
                print(*logs, *world.faults, sep="\n", file=sys.stderr)
    sys.exit(bool(world.faults))


if __name__ == "__main__":
    main()
