"""What goes wrong in month.py: mishaps of a service, and bad nights of the data."""

import os
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from month_world import World
from services import Service, command, wait_until

from sparsefed import DataError
from sparsefed.party.rating.series import folder
from sparsefed.party.social.series.record import RECORD, SeriesRecord

FROZEN_SECONDS = 5
YEAR_SECONDS = 365 * 86400

# Mishaps, each of which strikes one service while users sign up.


def wait_for_a_request(world: World) -> None:
    """So that a mishap meets one that the social party may have answered and we lack."""
    deadline = time.monotonic() + 3
    with folder.reading(world.api.folder / "runs/0") as store:
        while not store.pending and time.monotonic() < deadline:
            time.sleep(0.002)
    time.sleep(0.02)


@contextmanager
def stopped(world: World, service: Service, number: int) -> Iterator[None]:
    world.api_is_down = service is world.api
    world.api_stops += world.api_is_down
    if service.stop(number) and number == signal.SIGTERM:
        world.faults.append("a service did not exit with 0 on SIGTERM")
    yield
    service.start()
    world.api_is_down = False


def kill(world: World, service: Service) -> None:
    with stopped(world, service, signal.SIGKILL):
        pass


def reload(world: World, service: Service) -> None:
    service.reload()


def freeze(world: World, service: Service) -> None:
    service.process.send_signal(signal.SIGSTOP)
    time.sleep(FROZEN_SECONDS)
    service.process.send_signal(signal.SIGCONT)


def move(world: World, service: Service) -> None:
    with stopped(world, service, signal.SIGTERM):
        old, new = service.folder, world.root / f"{service.folder.name}-moved"
        service.folder = shutil.copytree(old, new)
        os.chdir(world.api.folder)
        shutil.rmtree(old)
    if service is world.social:
        world.call("/recommend", user="a stranger", welcome=True)  # which is refused
        if "1 suspended" not in command(new, "ledger", "social.yaml", "--moved"):
            world.faults.append("the moved series was not suspended")


def recertify(world: World, service: Service) -> None:
    world.issue_certificate(service)
    world.social.reload()
    world.api.reload()


# Bad nights. Users sign up during each one's block.


@contextmanager
def short_members_file(world: World) -> Iterator[None]:
    """First a file that the guard refuses, and then one that is too little short for that."""
    before, refusals = _ballots(world), world.social.log.count("Not reloaded")
    world.write_members(share=0.1)
    world.social.process.send_signal(signal.SIGHUP)
    wait_until(lambda: world.social.log.count("Not reloaded") > refusals, "the file's refusal")
    world.write_members(share=0.95)
    world.social.reload()
    yield
    world.write_members()
    world.social.reload()
    if lost := len(before - _ballots(world)):
        world.faults.append(f"a short members file lost {lost} of {len(before)} ballots")
    print(f"A short members file: {len(before) - lost} of {len(before)} ballots kept.")


@contextmanager
def broken_export(world: World) -> Iterator[None]:
    """The shop's export stops after a third of its users."""
    served = world.served_run()
    try:
        world.train("broken", share=0.3)
    except DataError as error:
        if "data.max_shrink" not in str(error):
            raise
    else:
        world.faults.append("a broken export was trained on")
    yield
    if world.served_run() != served:
        world.faults.append("the run of a broken export is served")


@contextmanager
def wrong_clock(world: World) -> Iterator[None]:
    """An extra training runs a year ahead. The day then waits for tonight's run to replace it."""
    real_time, run = time.time, f"ahead-{world.day}"
    with mock.patch("time.time", lambda: real_time() + YEAR_SECONDS):
        world.train(run)
    wait_until(lambda: world.served_run() == run, "the run under the wrong clock")
    yield


def _ballots(world: World) -> set[tuple[bytes, ...]]:
    """The ballots that the social party keeps."""
    (path,) = world.social.folder.glob(f"*.series/*/{RECORD}")
    with SeriesRecord.opened(path, read_only=True) as record:
        return set(record.rows("SELECT * FROM ballots"))
