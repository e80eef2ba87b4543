import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsefed.errors import PeerError
from sparsefed.transport import frames
from sparsefed.transport.frames import Frame

KINDS = st.text("abcxyz-", min_size=1, max_size=31)


@given(KINDS, st.integers(0, frames.MAX_MESSAGE))
def test_a_header_survives_the_wire(kind, size):
    data = frames.encode_header(Frame.MESSAGE, size, kind)
    assert frames.decode_header(data) == (Frame.MESSAGE, kind, size)


@given(st.integers(0, 6), st.binary(max_size=31) | KINDS.map(str.encode), st.integers(0, 2**32 - 1))
def test_a_header_is_refused_or_is_one_that_we_could_have_sent(code, name, size):
    data = frames.HEADER.pack(code, name, size)
    with contextlib.suppress(PeerError):
        frame, kind, found = frames.decode_header(data)
        assert frames.encode_header(frame, found, kind) == data


@given(st.binary(max_size=80))
def test_noise_is_neither_a_preamble_nor_a_header(data):
    with pytest.raises(PeerError):
        frames.decode_preamble(data)
    with pytest.raises(PeerError):
        frames.decode_header(data + b"\xff" * 4)


@given(st.none() | st.floats(0.1, 86400))
def test_a_preamble_carries_the_timeout(timeout):
    assert frames.decode_preamble(frames.encode_preamble(timeout)) == pytest.approx(
        timeout, abs=2e-3
    )


@given(st.binary(max_size=300) | st.text().map(lambda text: text.encode() * 200))
def test_any_reason_becomes_one_bounded_printable_line(data):
    reason = frames.decode_reason(b"\x1b[2J\n" + data)
    assert reason.isprintable() and len(reason) <= frames.MAX_REASON


def test_an_oversized_message_is_refused_on_both_sides():
    with pytest.raises(ValueError, match="past"):
        frames.encode_header(Frame.MESSAGE, frames.MAX_MESSAGE + 1, "x")
    with pytest.raises(PeerError, match="oversized"):
        frames.decode_header(frames.HEADER.pack(Frame.MESSAGE, b"x", frames.MAX_MESSAGE + 1))
