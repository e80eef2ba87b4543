import contextlib
import socket
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.errors import PeerError
from sparsefed.transport import frames
from sparsefed.transport.channel import Channel, channel_pair
from sparsefed.transport.frames import Frame
from tests.support.parties import wait_until


@pytest.fixture
def pair():
    left, right = channel_pair()
    with left, right:
        yield left, right


@contextlib.contextmanager
def facing_a_socket(timeout=None):
    ours, theirs = socket.socketpair()
    with theirs, Channel.over(ours, timeout) as channel:
        yield channel, theirs
        theirs.close()


@pytest.mark.parametrize(
    "payload",
    [b"", b"abc", np.arange(10**5), np.zeros((0, 3)), np.arange(12).reshape(3, 4).T],
    ids=["empty", "bytes", "large", "no rows", "strided"],
)
def test_any_buffer_arrives_as_its_bytes(pair, payload):
    pair[0].send("data", payload)
    assert pair[1].recv("data") == memoryview(payload).tobytes()


def test_it_counts_bytes_and_rounds_and_keeps_a_transcript(pair):
    left, right = pair
    left.transcript = []
    for _ in range(2):
        left.send("ping", b"123")
        right.recv("ping", 3)
    right.send("pong")
    left.recv("pong")
    assert left.sent_bytes == right.received_bytes == frames.PREAMBLE.size + 2 * (36 + 3)
    assert left.rounds == right.rounds == 1
    assert left.transcript == [("sent", "ping", 3), ("sent", "ping", 3), ("received", "pong", 0)]


@pytest.mark.parametrize(
    ("kind", "limits", "complaint"),
    [("b", {}, "out of order"), ("a", {"size": 4}, "3 bytes"), ("a", {"max_size": 2}, "oversized")],
)
def test_an_unexpected_message_is_refused(pair, kind, limits, complaint):
    pair[0].send("a", b"123")
    with pytest.raises(PeerError, match=complaint):
        pair[1].recv(kind, **limits)


def test_what_was_sent_before_closing_can_be_read(pair):
    left, right = pair
    left.send("last", b"words")
    left.close()
    assert right.recv("last") == b"words"
    for call in (lambda: right.recv("more"), lambda: right.send("more")):
        with pytest.raises(PeerError, match="closed the connection"):
            call()


def test_a_sender_waits_for_a_full_receiver_and_an_abort_still_gets_through(pair):
    left, right = pair
    block, sent, failures = bytes(4 << 20), [], []

    def flood():
        try:
            while True:
                sent.append(left.send("block", block))
        except PeerError as error:
            failures.append(str(error))

    threading.Thread(target=flood, daemon=True).start()
    wait_until(lambda: len(sent) == 12)
    time.sleep(0.2)
    assert len(sent) == 12
    right.recv("block"), right.recv("block")
    wait_until(lambda: len(sent) == 14)
    right.abort("enough\x1b[2J")
    assert wait_until(lambda: failures) == ["the other party ended the session: enough [2J"]


def test_a_peer_that_ignores_its_credit_is_cut_off(monkeypatch):
    monkeypatch.setattr(Channel, "_window", 1000)
    with facing_a_socket() as (channel, raw):
        raw.sendall(frames.encode_preamble(None) + frames.encode_header(Frame.MESSAGE, 0, "x") * 9)
        assert channel.wait_until_ended(30)
        with pytest.raises(PeerError, match="more was sent"):
            channel.check()


def test_a_slow_peer_is_heard_though_its_own_timeout_is_long():
    ours, theirs = socket.socketpair()
    with Channel.over(ours, 1.0) as hasty, Channel.over(theirs, 600) as slow:
        threading.Timer(2.5, slow.send, ["late"]).start()
        assert hasty.recv("late") == b""


def test_heartbeats_do_not_extend_a_wait_with_a_limit():
    left, right = channel_pair(1.0)
    with left, right, pytest.raises(PeerError, match=r"no message within 0\.6 s"):
        left.next_kind(within=0.6)


@pytest.mark.parametrize("blocked_in", ["recv", "send"])
def test_a_silent_peer_is_noticed(blocked_in):
    with facing_a_socket(0.3) as (channel, _), pytest.raises(PeerError, match=r"silent for 0\.3 s"):
        channel.recv("x") if blocked_in == "recv" else channel.send("x", bytes(8 << 20))


@given(st.lists(st.binary(max_size=50), max_size=4), st.integers(0, 400), st.binary(max_size=60))
def test_a_stream_that_breaks_off_yields_whole_messages_and_then_one_error(payloads, cut, noise):
    parts = [frames.encode_header(Frame.MESSAGE, len(each), "x") + each for each in payloads]
    whole = np.searchsorted(np.cumsum([len(part) for part in parts]), cut, side="right")
    stream = b"".join(parts)
    with facing_a_socket() as (channel, raw):
        raw.sendall(frames.encode_preamble(None) + stream[:cut] + noise * (cut >= len(stream)))
        raw.shutdown(socket.SHUT_WR)
        assert [channel.recv("x") for _ in range(whole)] == payloads[:whole]
        with pytest.raises(PeerError):
            channel.recv("x")


def test_waits_are_reported_and_the_listener_can_end_one():
    ours, theirs = channel_pair()
    waits = []

    def at_most_three(seconds):
        waits.append(seconds)
        if len(waits) == 3:
            raise PeerError("too slow")

    with ours, theirs:
        ours.on_wait = at_most_three
        with pytest.raises(PeerError, match="too slow"):
            ours.recv("late")
        assert sum(waits) >= 0.25
        waits.clear()
        ours._window = 1  # so that the second message waits for credit
        ours.send("first")
        with pytest.raises(PeerError, match="too slow"):
            ours.send("second")
