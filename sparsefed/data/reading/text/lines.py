"""A text file as blocks of whole lines, each line ending in a line feed."""

import codecs
import io
import re
from collections.abc import Iterator

from sparsefed.config.yaml_text import unicode_encoding
from sparsefed.data import limits
from sparsefed.data.faults import row_error
from sparsefed.data.reading.streams import Opened

Blocks = Iterator[tuple[int, bytes]]  # the number of a block's first line, and the block

# No larger than the limit on a line, so only a line that spans blocks can be too long.
BLOCK_BYTES = limits.MAX_LINE_BYTES
# A mark followed by a space or more marks, or a code fence. `#name` may be an id.
COMMENT = re.compile(rb"[ \t]*(?:(?:#|%|//)(?:[ \t#%/=*-]|$)|```)")
_END_OF_FILE_MARK = b"\x1a"  # left by DOS's `copy`


def read_blocks(opened: Opened) -> Blocks:
    """Yield the file in blocks of whole lines. UTF-16 and UTF-32 become UTF-8; the rest stays."""
    line, rest = 1, b""
    try:
        for chunk in chunks(opened):
            if rest.endswith(b"\r") or b"\r" in chunk:
                # A carriage return at the very end may be the first half of a line end.
                chunk, rest, held = rest + chunk, b"", chunk.endswith(b"\r")
                chunk = chunk[: -1 if held else None].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                chunk += b"\r" * held
            if len(rest) + chunk.find(b"\n") % (len(chunk) + 1) > limits.MAX_LINE_BYTES:
                raise row_error(
                    f"{opened.name}, line {line}",
                    f" is longer than "
                    f"{limits.size_text(limits.MAX_LINE_BYTES)}, the limit. "
                    "Check that this is a table with one row on each line.",
                )
            block, end, rest = (rest + chunk).rpartition(b"\n")
            if end:
                yield line, block + end
                line += block.count(b"\n") + 1
    except UnicodeError:
        raise row_error(
            f"{opened.name}, line {line}",
            " or later: the UTF-16 or UTF-32 text is damaged or cut short. Export the file again.",
        ) from None
    if rest := rest.rstrip(b"\r" + _END_OF_FILE_MARK):
        yield line, rest + b"\n"


def whole_text(opened: Opened) -> bytes:
    """The content as a library expects text, however it was saved."""
    return b"".join(block for _, block in read_blocks(opened))


def each_line(blocks: Blocks) -> Iterator[tuple[int, bytes]]:
    """The number and text of each line that is neither blank nor a comment."""
    for start, block in blocks:
        for line, text in enumerate(io.BytesIO(block), start):
            if text.strip() and not COMMENT.match(text) and not (line == 1 and text[0] in b"#%"):
                yield line, text[:-1]


def chunks(opened: Opened) -> Iterator[bytes]:
    """Yield the content without a byte-order mark, cut anywhere. UTF-16 and -32 become UTF-8."""
    encoding = unicode_encoding(opened.head())
    chunk = opened.read(BLOCK_BYTES)
    if encoding is None:
        chunk = chunk.removeprefix(codecs.BOM_UTF8)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while chunk:
        yield decoder.decode(chunk).encode() if decoder else chunk
        chunk = opened.read(BLOCK_BYTES)
    if decoder:
        decoder.decode(b"", final=True)
