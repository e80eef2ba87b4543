import contextlib
import hashlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.compute.pool import InlinePool
from sparsefed.crypto.curve import blinding, group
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
        (50, [("blinded", 50), ("reblinded", 50), ("tags", 40)]),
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


def tags_of(key, ids):
    return list(blinding.split(blinding.blind_ids(key, ids)))


def look_up(ids, padded, key, **options):
    return together(
        lambda channel: matching.look_up(channel, POOL, ids, padded),
        lambda channel: matching.answer(channel, POOL, key, padded),
        **options,
    )[0]


@pytest.mark.parametrize("padded", [0, 5, 40])
def test_a_look_up_gives_each_ids_tag_in_the_callers_order(padded, monkeypatch):
    monkeypatch.setattr(matching, "POINTS_PER_MESSAGE", 16)
    ids, key = [b"%d" % n for n in range(min(padded, 35))], group.random_scalar()
    assert look_up(ids, padded, key) == tags_of(key, ids)


@pytest.mark.parametrize(
    "exchange",
    [
        lambda ids, tamper: one_sided(ids, 60, [b"a"], tamper=tamper),
        lambda ids, tamper: look_up(ids, 60, ONE, tamper=tamper),
    ],
    ids=["ask", "look_up"],
)
def test_ids_go_in_a_fresh_order_with_the_padding_mixed_in(exchange, monkeypatch):
    monkeypatch.setattr(group, "random_scalars", lambda count: [ONE] * count)
    ours, sent = [b"%d" % n for n in range(20)], {}
    real = list(blinding.split(blinding.blind_ids(ONE, ours)))

    def positions():
        exchange(ours, lambda kind, data: sent.update({kind: data}) or data)
        return [list(blinding.split(sent["blinded"])).index(point) for point in real]

    first = positions()
    assert max(first) >= 20 and first != sorted(first) and first != positions()


def moving(move):
    """A holder that reorders whatever it sends."""

    def tamper(kind, payload):
        if kind not in ("reblinded", "tags"):
            return payload
        size = TAG_BYTES if kind == "tags" else POINT_BYTES
        return b"".join(move(list(blinding.split(payload, size))))

    return tamper


CHEATS = pytest.mark.parametrize(
    "cheat",
    [moving(lambda answers: answers[1:] + answers[:1]), moving(lambda answers: answers[::-1])],
    ids=["shifts", "swaps"],
)
ASKERS = [b"asker %d" % n for n in range(30)]


@CHEATS
def test_moved_answers_to_a_look_up_are_nobodys_tags(cheat):
    key = group.random_scalar()
    found = look_up(ASKERS, 32, key, tamper=cheat)
    assert not set(found) & set(tags_of(key, ASKERS))


@CHEATS
@pytest.mark.parametrize("strangers", [0, 40], ids=["longer asker", "longer holder"])
def test_a_holder_that_moves_its_answers_is_matched_with_nobody(cheat, strangers):
    theirs = ASKERS[:10] + [b"holder %d" % n for n in range(strangers)]
    places, _ = one_sided(ASKERS, 32, theirs, tamper=cheat)
    assert np.all(places == matching.ABSENT)


@CHEATS
def test_a_holder_that_moves_its_answers_gets_no_digest_of_another_id(cheat):
    theirs, sent = ASKERS[:1] + [b"holder %d" % n for n in range(40)], {}

    def tamper(kind, payload):
        return sent.setdefault(kind, cheat(kind, payload))

    with contextlib.suppress(PeerError):
        match(ASKERS, theirs, tamper=tamper)
    assert sent["match-digest"] == hashlib.sha256().digest() and not any(sent["matches"])


def test_an_asker_that_shifts_its_matches_is_refused():
    def shift(kind, payload):
        if kind != "matches":
            return payload
        return np.packbits(np.roll(np.unpackbits(np.frombuffer(payload, np.uint8)), 1)).tobytes()

    theirs = ASKERS[:1] + [b"holder %d" % n for n in range(39)]
    with pytest.raises(PeerError, match="lists of common users differ"):
        match(ASKERS, theirs, tamper=shift)


@pytest.mark.parametrize(
    ("padded", "repeated"),
    [(4, {"tags"}), (4, {"reblinded"}), (8, {"tags"}), (8, {"reblinded", "tags"})],
)
def test_a_holder_that_repeats_itself_fills_one_place_with_one_id(padded, repeated):
    def repeat_first(kind, payload):
        size = TAG_BYTES if kind == "tags" else POINT_BYTES
        return payload[:size] * (len(payload) // size) if kind in repeated else payload

    ids = [b"%d" % n for n in range(padded)]
    places, _ = one_sided(ids, padded, ids[:4], tamper=repeat_first)
    assert np.count_nonzero(places != matching.ABSENT) <= 1


@pytest.mark.parametrize("target", ["blinded", "reblinded", "matches", "match-digest"])
def test_a_garbled_message_is_noticed(target):
    def garble(kind, payload):
        return b"\xff" * len(payload) if kind == target else payload

    left, right = [b"a", b"b"], [b"b", b"c"]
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
