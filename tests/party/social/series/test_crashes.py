"""No order of requests, terms, erasures, builds and crashes repeats a link or loses a tally."""

import collections
import contextlib
import hashlib
import itertools
import logging
import multiprocessing
import os
import random
import signal
import socket
from unittest import mock

import pytest

from sparsefed.database import Database
from sparsefed.errors import PeerError
from sparsefed.party.messages import Hello
from sparsefed.party.rating.series import folder
from sparsefed.party.rating.series.line import SeriesLine
from sparsefed.party.series.request import ASK, NOISE
from sparsefed.party.social.index.building import update
from sparsefed.party.social.index.folder import MemberIndex
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.party.social.session import AdmittedPeer, SocialSession
from sparsefed.protocols.tally import deadline, protocol
from sparsefed.transport.channel import Channel
from tests.support.parties import (
    MEMBERS,
    NOISELESS,
    PATIENCE,
    RING,
    USERS,
    config_with,
    links_of,
    social_party,
)
from tests.support.series import Shop, ledger_in

FOUR = USERS[:4]


@pytest.fixture(autouse=True)
def without_waiting(monkeypatch):
    monkeypatch.setattr(deadline, "wait_for_step", lambda *_: None)


def live_a_random_life(seed, keys, path):
    """Four users who are all friends, each the only voter of its group. Return each link's loss.

    Without noise, a count of 1 in user i's tally for group f is the link of i and f. Members
    leave and return, each of which rebuilds the index, and now and then it is lost or its key new.
    """
    draw, ledger, shop = random.Random(seed), ledger_in(path), Shop(path / "run", groups=4)
    config = config_with(keys, {"policy.ledger": str(ledger.path)})
    records = SeriesRecords(config, ledger)
    index = MemberIndex(ledger.series_folder)
    faults = [
        mock.patch.object(protocol, "add_up", side_effect=MemoryError),  # before the commit
        mock.patch.object(protocol, "send_replies", side_effect=MemoryError),  # after it
        *[contextlib.nullcontext()] * 6,
    ]
    losses, read = collections.Counter(), 0
    for _ in range(12):
        members = [user for user in FOUR if draw.random() < 0.9]
        links = links_of(
            [(*pair, 1) for pair in itertools.combinations(members, 2)], [*members, "x"]
        )
        labels = "".join(draw.choice("aaffr...") for _ in FOUR) + "r"
        if keys and draw.random() < 0.2:
            index.delete()  # the session builds it again
        if keys and draw.random() < 0.2:
            update(index, config, links, new_key=True)
        with social_party(links, keys, ledger):
            with draw.choice(faults), contextlib.suppress(PeerError):
                shop.cheat(labels, [*FOUR, "x"], new_term=draw.random() < 0.3)
            with (
                folder.holding(shop.run) as store,
                contextlib.closing(SeriesLine(shop.config)) as line,
            ):
                line.finish_pending(store)
                series = store.snapshot()
                for at in range(read, len(series.counts)):
                    user, role = series.users.ids[series.owners[at]], series.roles[at]
                    for friend, count in zip(FOUR, series.counts[at], strict=True):
                        losses[frozenset([user, friend])] += count * NOISE[ASK] / NOISE[role]
                store.erase(draw.sample(FOUR, draw.random() < 0.3), [])
                store.withdraw(draw.sample(FOUR, draw.random() < 0.2))
                read = len(store.snapshot().counts)
        records.erase(draw.sample(FOUR, draw.random() < 0.3))
    assert ledger.spent("CN=rating") == NOISELESS
    return losses


@pytest.mark.parametrize("keys", [{}, MEMBERS], ids=["unlisted", "listed"])
def test_no_link_enters_the_tallies_for_more_than_epsilon(keys, tmp_path):
    lives = [live_a_random_life(seed, keys, tmp_path / str(seed)) for seed in range(5)]
    losses = [loss for life in lives for loss in life.values()]
    assert max(losses) == 1 and losses.count(1) >= 5


def die_at_step(step):
    """Kill this process at that step: before a message, a commit or the replacing of a file."""
    steps = itertools.count()

    def mortal(function, matters=lambda *_: True):
        def call(*arguments):
            if matters(*arguments) and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments)

        return call

    Channel.send, os.replace = mortal(Channel.send), mortal(os.replace)
    Database.rows = mortal(Database.rows, lambda _, statement, *values: statement == "COMMIT")


def attempt(path, victim=None, step=None):
    """Open a term and welcome one user, between two processes. Return whether one was killed."""
    ends, shop = (
        dict(zip(("rating", "social"), socket.socketpair(), strict=True)),
        Shop(path / "run"),
    )

    def rating(channel):
        dials = [channel, PeerError("it is down")]
        with (
            mock.patch("sparsefed.transport.tls.dial", side_effect=dials),
            contextlib.closing(SeriesLine(shop.config)) as line,
        ):
            shop.ask("vvav", line=line)
            shop.ask("....a", line=line)

    def social(channel):
        def noted(channel, replies, groups, send=protocol.send_replies):
            (path / f"sent-{len(replies)}-{hashlib.sha256(replies).hexdigest()}").touch()
            send(channel, replies, groups)

        protocol.send_replies = noted
        peer = AdmittedPeer("CN=rating", logging.getLogger("sparsefed.social"), ledger_in(path))
        SocialSession(config_with(MEMBERS), links_of(RING), channel, peer).run(
            Hello.receive(channel)
        )

    def live(party):
        channel = Channel.over(ends.pop(party.__name__), None)
        ends.popitem()[1].close()
        if party.__name__ == victim:
            die_at_step(step)
        with contextlib.suppress(PeerError):
            party(channel)

    start = multiprocessing.get_context("fork").Process
    processes = [start(target=live, args=(party,), daemon=True) for party in (rating, social)]
    for process in processes:
        process.start()
    for end in ends.values():
        end.close()
    for process in processes:
        process.join(PATIENCE)
    codes = sorted(process.exitcode for process in processes)
    assert codes in ([0, 0], [-signal.SIGKILL, 0])
    return any(codes)


@pytest.mark.parametrize("victim", ["rating", "social"])
def test_a_kill_at_any_step_loses_no_tally_and_draws_none_twice(victim, tmp_path):
    with social_party(links_of(RING), MEMBERS, ledger_in(tmp_path)):
        Shop(tmp_path / "run").ask("va")  # so that the forks find everything imported
    for step in itertools.count():
        path = tmp_path / str(step)
        ledger = ledger_in(path)
        killed = attempt(path, victim, step)
        attempt(path)
        series = Shop(path / "run").series
        tallies = {
            series.users.ids[at]: its
            for at, its in zip(series.owners, series.counts.tolist(), strict=True)
        }
        assert [tallies[user] for user in USERS[:5]] == [
            [0, 1, 0],
            [1, 0, 0],
            [1, 1, 0],
            [0, 0, 0],
            [1, 0, 0],
        ]
        assert len(series.counts) == 5 and len(list(path.glob("sent-*"))) == 2
        assert ledger.spent("CN=rating") == NOISELESS
        if not killed:
            break
    assert step >= 15
