"""The wire format: one preamble each way, then frames of a fixed header and a payload."""

import re
import struct
from enum import IntEnum

from sparsefed.errors import PeerError

WIRE_VERSION = 1
MAX_MESSAGE = 64 << 20  # the most that one header can make the receiver allocate
MAX_REASON = 1000  # room for a few sentences, too little to flood a log

_MAGIC = b"sparsefed\0"
_KIND = re.compile(rb"[ -~]{1,31}")
PREAMBLE = struct.Struct(">10sHI")  # magic, version, the sender's timeout in ms (0: none)
HEADER = struct.Struct(">B31sI")  # frame type, kind of message, size


class Frame(IntEnum):
    """The kinds of frame on the wire."""

    MESSAGE = 1
    HEARTBEAT = 2
    CREDIT = 3  # no payload: the size says how much more the other side may send
    ABORT = 4


_LARGEST = {
    Frame.MESSAGE: MAX_MESSAGE,
    Frame.HEARTBEAT: 0,
    Frame.CREDIT: 2 * MAX_MESSAGE,
    Frame.ABORT: 4 * MAX_REASON,  # UTF-8 takes up to four bytes a character
}


def encode_preamble(timeout: float | None) -> bytes:
    milliseconds = 0 if timeout is None else min(max(int(timeout * 1000), 1), 2**32 - 1)
    return PREAMBLE.pack(_MAGIC, WIRE_VERSION, milliseconds)


def decode_preamble(data: bytes | bytearray) -> float | None:
    """Return the seconds of silence that the other side puts up with."""
    if len(data) != PREAMBLE.size or not data.startswith(_MAGIC):
        raise PeerError("the other side does not speak sparsefed's protocol")
    _, version, milliseconds = PREAMBLE.unpack(data)
    if version != WIRE_VERSION:
        raise PeerError(
            f"the two parties use different wire versions, {version} and {WIRE_VERSION}; "
            "install the same release of sparsefed on both"
        )
    return milliseconds / 1000 or None


def encode_header(frame: Frame, size: int = 0, kind: str = "") -> bytes:
    name = kind.encode()
    if frame is Frame.MESSAGE and not _KIND.fullmatch(name):
        raise ValueError(f"a message's kind must be 1 to 31 ASCII characters, not {kind!r}")
    if size > _LARGEST[frame]:
        raise ValueError(f"a {kind!r} message of {size} bytes is past {_LARGEST[frame]}")
    return HEADER.pack(frame, name, size)


def decode_header(data: bytes | bytearray) -> tuple[Frame, str, int]:
    """The frame's type, the kind of its message, and its size."""
    if len(data) != HEADER.size or data[0] not in _LARGEST:
        raise PeerError("a garbled frame arrived")
    code, name, size = HEADER.unpack(data)
    frame, name = Frame(code), name.rstrip(b"\0")
    if not (_KIND.fullmatch(name) if frame is Frame.MESSAGE else name == b""):
        raise PeerError("a garbled frame arrived")
    if size > _LARGEST[frame]:
        raise PeerError(
            f"an oversized frame arrived: {size} bytes, where the limit is {_LARGEST[frame]}"
        )
    return frame, name.decode(), size


def printable(text: str) -> str:
    """Make a peer's text safe for a terminal or a log: one line, no control codes, bounded."""
    return "".join(c if c.isprintable() else " " for c in text[:MAX_REASON]).strip()


def decode_reason(data: bytes | bytearray) -> str:
    return printable(data.decode(errors="replace"))
