"""A party that keeps its connection alive, and does not get on with its turn."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest import mock

import pytest

from sparsefed.errors import PeerError
from sparsefed.party.messages import SeriesName
from sparsefed.party.rating.connection import Connection
from sparsefed.party.rating.series import line
from sparsefed.party.series.messages import Lookups, SeriesStatus, Turn
from sparsefed.party.series.turn_timer import SECONDS_PER_BYTE, SECONDS_PER_TAG_BYTE, TurnTimer
from sparsefed.party.social.series import session
from sparsefed.party.social.series.records import SeriesRecords
from sparsefed.protocols.tally import protocol
from sparsefed.transport.channel import channel_pair
from tests.support.parties import (
    MEMBERS,
    NOISELESS,
    PATIENCE,
    PRIVATE,
    REMOTE,
    RING,
    config_with,
    links_of,
    social_party,
)
from tests.support.series import Shop, ledger_in, stored_record


def stall(shop):
    """Begin a turn, announce look-ups, and never send them."""
    peer = Connection(config_with(REMOTE, PRIVATE, {"privacy.epsilon": NOISELESS}), ["x"], None)
    peer.greet(SeriesName(id=shop.fact("id"), groups=3), Turn(requests=shop.fact("requests")))
    SeriesStatus.receive(peer.channel)
    Lookups(count=100_000, new_term=False, version=None).send(peer.channel)
    return closing(peer)


def test_a_shop_that_stalls_loses_its_turn(tmp_path, monkeypatch):
    shop, ledger = Shop(tmp_path / "run"), ledger_in(tmp_path)
    with social_party(links_of(RING), MEMBERS, ledger):
        shop.ask("v")
        with monkeypatch.context() as patch:
            patch.setattr(session, "SPARE_SECONDS", 0.5 - config_with().peer.timeout)
            with stall(shop) as peer, pytest.raises(PeerError, match="too little progress"):
                peer.channel.next_kind(within=10)
        assert shop.ask(".a") == {1: [1, 0, 0]}


def test_the_operator_does_not_wait_for_a_turn(tmp_path):
    shop, ledger = Shop(tmp_path / "run"), ledger_in(tmp_path)
    records = SeriesRecords(config_with(MEMBERS), ledger)
    with social_party(links_of(RING), MEMBERS | {"peer.timeout": 3600}, ledger):
        shop.ask("v.v")
        with ThreadPoolExecutor() as operator, stall(shop) as peer:
            assert operator.submit(records.erase, ["user0"]).result(PATIENCE) == ["user0"]
            assert [entry.state for entry in records.entries()] == ["active"]
            peer.channel.check()  # the turn is still under way
        assert shop.ask(".a") == {1: [0, 0, 1]}


def test_a_series_that_the_operator_ends_during_a_turn_answers_no_more(tmp_path):
    shop, ledger, send_labels = Shop(tmp_path / "run"), ledger_in(tmp_path), protocol.send_labels

    def ending(*arguments):
        with stored_record(ledger) as record:
            record.end()
        send_labels(*arguments)

    with social_party(links_of(RING), MEMBERS, ledger):
        shop.ask("v")
        with (
            mock.patch.object(protocol, "send_labels", ending),
            pytest.raises(PeerError, match="has just ended"),
        ):
            shop.cheat("ra", new_term=True)


def test_a_platform_that_stalls_does_not_keep_the_shops_series_locked(tmp_path, monkeypatch):
    shop, go_on, send = Shop(tmp_path / "run"), threading.Event(), protocol.send_replies
    monkeypatch.setattr(protocol, "send_replies", lambda *its: go_on.wait(10) and send(*its))
    with social_party(links_of(RING), MEMBERS, ledger_in(tmp_path)):
        go_on.set()
        shop.ask("v")
        go_on.clear()
        with (
            mock.patch.multiple(line, WAIT_TIMEOUTS=0, SPARE_SECONDS=2.0),
            pytest.raises(PeerError, match="too little progress"),
        ):
            shop.ask(".a")
        go_on.set()
        assert shop.ask(".a") == {1: [1, 0, 0]}


def test_a_session_without_an_index_begins_no_turn_on_links_that_were_replaced(tmp_path):
    """It was waiting for the series when the links were reloaded."""
    shop, holding = Shop(tmp_path / "run"), SeriesRecords.holding

    def reloading(records, *arguments):
        begun.call_args.args[4].outdated.set()
        return holding(records, *arguments)

    with (
        mock.patch.object(SeriesRecords, "holding", reloading),
        mock.patch(
            "sparsefed.party.social.session.SeriesSession", wraps=session.SeriesSession
        ) as begun,
        social_party(links_of(RING), ledger=ledger_in(tmp_path)),
        pytest.raises(PeerError, match="newer links"),
    ):
        shop.ask("va")


def test_only_messages_earn_time_and_tags_earn_less():
    ours, theirs = channel_pair()
    with ours, theirs:
        timer = TurnTimer(ours, 1.0)
        ours.send("ballots", bytes(10_000))
        with timer.copying_tags():
            ours.send("members", bytes(10_000))
        for _ in range(10):  # many short waits add up
            ours.on_wait(0.099 + 1000 * (SECONDS_PER_BYTE + SECONDS_PER_TAG_BYTE))
        with pytest.raises(PeerError, match="too little progress"):
            ours.on_wait(0.02)
