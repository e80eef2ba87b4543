import gc
import hashlib
import signal
from types import SimpleNamespace

import pytest
from coincurve import PublicKey
from hypothesis import example, given
from hypothesis import strategies as st

from sparsefed.crypto.curve import blinding, group
from sparsefed.errors import PeerError

PRIME = 2**256 - 2**32 - 977
ONE = (1).to_bytes(32)


def on_curve(x):
    return x < PRIME and pow(x**3 + 7, (PRIME - 1) // 2, PRIME) == 1


@given(st.binary(min_size=32, max_size=32))
@example(bytes(32))
@example((PRIME + 1).to_bytes(32))  # 1 is an x of the curve
def test_exactly_the_curves_points_are_multiplied_and_can_be_unblinded(x):
    key = group.random_scalar()
    inverse = pow(key, -1, group.ORDER)
    if on_curve(int.from_bytes(x)):
        product = blinding.multiply(key, x)
        assert product == PublicKey(b"\3" + x).multiply(key.to_bytes(32)).format()[1:]
        assert blinding.multiply(inverse, product) == x
    else:
        with pytest.raises(PeerError, match="garbled"):
            blinding.multiply(key, ONE + x)


@given(st.binary(min_size=32, max_size=32))
def test_an_ids_hash_is_the_x_itself_and_no_multiple_of_the_generator(id_):
    domain = b"sparsefed user matching 3\0"
    hashes = (hashlib.sha256(domain + attempt.to_bytes(4) + id_).digest() for attempt in range(99))
    assert blinding.blind_ids(1, [id_]) == next(x for x in hashes if on_curve(int.from_bytes(x)))


def test_padding_is_fresh_points_that_are_blinded_as_ids_are(monkeypatch):
    points = list(blinding.split(blinding.blind_each([None] * 20).points))
    assert len(set(points)) == 20 and all(on_curve(int.from_bytes(x)) for x in points)
    monkeypatch.setattr(blinding, "os", SimpleNamespace(urandom=bytes))
    blinded, unblinded = blinding.blind_each([None]), blinding.blind_ids(1, [bytes(32)])
    assert blinded.points != unblinded == blinding.unblind(blinded.inverses, blinded.points)


def test_each_id_has_its_own_scalar_which_comes_off_the_answer():
    key, ids = group.random_scalar(), [b"ann", b"ann", b"bob"]
    points, inverses = blinding.blind_each(ids)
    assert len(set(blinding.split(points))) == len(set(blinding.split(inverses))) == 3
    answers = blinding.multiply(key, points)
    assert blinding.unblind(inverses, answers) == blinding.blind_ids(key, ids)
    with pytest.raises(PeerError, match="garbled"):
        blinding.unblind(inverses, answers[:64] + bytes(32))


@given(st.lists(st.integers(1, group.ORDER - 1), max_size=9))
def test_scalars_inverted_together_equal_those_inverted_alone(scalars):
    assert group.inverses(scalars) == [pow(scalar, -1, group.ORDER) for scalar in scalars]


@pytest.mark.parametrize("byte", [b"\0", b"\xff"])
def test_a_draw_that_is_no_scalar_is_made_again(byte, monkeypatch):
    monkeypatch.setattr(group.secrets, "token_bytes", lambda size: byte * size)
    assert len({s for s in group.random_scalars(3) if 0 < s < group.ORDER}) == 3


def test_ctrl_c_is_never_swallowed():
    key = group.random_scalar()
    gc.collect()  # an interrupt that lands in a finalizer is dropped, whatever our code does
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(10):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.003)
                blinding.multiply(key, ONE * 20_000)
    finally:
        signal.signal(signal.SIGALRM, previous)
