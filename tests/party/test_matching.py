import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.compute.pool import InlinePool
from sparsefed.crypto.curve import blinding
from sparsefed.crypto.curve.blinding import POINT_BYTES, TAG_BYTES
from sparsefed.errors import PeerError
from sparsefed.party import matching
from sparsefed.transport.channel import channel_pair

POOL = InlinePool()
ONE = 1
IDS = st.lists(st.text("aA 0é", min_size=1, max_size=3).map(str.encode), unique=True, max_size=12)


def together(asker, holder, tamper=lambda kind, payload: payload):
    """Run the two sides, and return their results. ``tamper`` sees every message."""

    def side(work, channel):
        send = channel.send
        channel.send = lambda kind, payload: send(kind, tamper(kind, bytes(payload)))
        try:
            return work(channel)
        except PeerError as error:
            channel.abort(str(error))
            raise
        finally:
            channel.close()

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(side, (asker, holder), channel_pair()))


def match(left, right, **options):
    return together(
        lambda channel: matching.match(channel, POOL, left, len(right), True),
        lambda channel: matching.match(channel, POOL, right, len(left), False),
        **options,
    )


@given(IDS, IDS)
def test_both_sides_get_exactly_the_common_ids_in_one_order(left, right):
    left_rows, right_rows = match(left, right)
    common = sorted(set(left) & set(right))
    assert [left[row] for row in left_rows] == [right[row] for row in right_rows] == common


@pytest.mark.parametrize("longer_asks", [False, True])
def test_lists_longer_than_one_message(longer_asks, monkeypatch):
    monkeypatch.setattr(matching, "POINTS_PER_MESSAGE", 16)
    short, long = [b"%d" % n for n in range(100, 133)], [b"%d" % n for n in range(124, 190)]
    rows = match(long, short)[0] if longer_asks else match(short, long)[1]
    assert rows.tolist() == list(range(9))


@pytest.mark.parametrize("right", [[b"ann", b"bob", b"cy"], [b"ann", b"bob"]])
def test_no_point_is_ever_sent_twice_or_unblinded(right):
    ids, seen = [b"ann", b"bob", b"cy"], []

    def record(kind, payload):
        if "match" not in kind:
            size = TAG_BYTES if kind == "tags" else POINT_BYTES
            seen.extend(point[:TAG_BYTES] for point in blinding.split(payload, size))
        return payload

    match(ids, right, tamper=record), match(ids, right, tamper=record)
    seen += blinding.split(blinding.blind_ids(ONE, ids, TAG_BYTES), TAG_BYTES)
    assert len(set(seen)) == len(seen) == 15 + 2 * len(right)


def one_sided(ours, padded, theirs, **options):
    return together(
        lambda channel: matching.ask(channel, POOL, ours, padded, len(theirs)),
        lambda channel: matching.hold(channel, POOL, theirs, padded),
        **options,
    )


@pytest.mark.parametrize(
    ("padded", "expected"),
    [
        (50, [("held", 40), ("blinded", 50), ("tags", 50)]),
        (30, [("blinded", 30), ("reblinded", 30), ("tags", 40)]),
    ],
)
def test_one_sided_matching_shows_a_padded_list_and_a_fresh_order(padded, expected):
    ours, theirs, sizes = [b"7", b"x", b"3"], [b"%d" % n for n in range(40)], []

    def count(kind, payload):
        distinct = set(blinding.split(payload, TAG_BYTES if kind == "tags" else POINT_BYTES))
        sizes.append((kind, len(distinct)))
        return payload

    places, order = one_sided(ours, padded, theirs, tamper=count)
    assert order[places[[0, 2]]].tolist() == [7, 3] and places[1] == matching.ABSENT
    assert len(places) == 3 and sizes == expected
    assert not np.array_equal(order, one_sided(ours, padded, theirs)[1])


def test_padding_is_mixed_in_among_the_ids(monkeypatch):
    monkeypatch.setattr(blinding, "new_key", lambda: (ONE, ONE))
    ours, sent = [b"%d" % n for n in range(20)], {}
    real = list(blinding.split(blinding.blind_ids(ONE, ours)))

    def positions():
        one_sided(ours, 60, [b"a"], tamper=lambda kind, data: sent.update({kind: data}) or data)
        return [list(blinding.split(sent["blinded"])).index(point) for point in real]

    first = positions()
    assert max(first) >= 20 and first != sorted(first) and first != positions()


@pytest.mark.parametrize(
    ("padded", "repeated"),
    [(4, {"tags"}), (4, {"reblinded"}), (8, {"held"}), (8, {"tags"}), (8, {"held", "tags"})],
)
def test_a_holder_that_repeats_itself_fills_one_place_with_one_id(padded, repeated):
    def repeat_first(kind, payload):
        size = TAG_BYTES if kind == "tags" else POINT_BYTES
        return payload[:size] * (len(payload) // size) if kind in repeated else payload

    ids = [b"%d" % n for n in range(padded)]
    places, _ = one_sided(ids, padded, ids[:4], tamper=repeat_first)
    assert np.count_nonzero(places != matching.ABSENT) <= 1


@pytest.mark.parametrize("target", ["blinded", "reblinded", "held", "matches", "match-digest"])
def test_a_garbled_message_is_noticed(target):
    def garble(kind, payload):
        return b"\xff" * len(payload) if kind == target else payload

    left, right = [b"a", b"b", b"d"] if target == "held" else [b"a", b"b"], [b"b", b"c"]
    with pytest.raises(PeerError, match="garbled"):
        together(
            lambda c: (matching.match(c, POOL, left, 2, True), c.recv("ready")),
            lambda c: matching.match(c, POOL, right, len(left), False),
            garble,
        )


def test_matching_loads_no_heavy_library():
    code = "import sys, sparsefed.party.matching; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"coincurve" in loaded.split()
    assert not {b"numba", b"tenseal", b"scipy", b"pandas"} & set(loaded.split())
