"""A JSON array of records, cut into one record a line while it is read."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

from sparsefed.data import limits
from sparsefed.data.faults import row_error
from sparsefed.data.reading.streams import Opened
from sparsefed.data.reading.text.lines import Blocks, chunks

ARRAY_START = re.compile(rb"\s*\[\s*(\{|\]\s*\Z)")
_BEFORE_FIRST = re.compile(r"\s*\[\s*(?=\{)", re.ASCII)
_BEFORE_OTHERS = re.compile(r"\s*,\s*(?=\{)", re.ASCII)
_END = re.compile(r"\s*\]\s*", re.ASCII)
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str)


def record_blocks(opened: Opened) -> Blocks:
    """Yield the records as blocks of JSON lines, each with the number of its first record."""
    number, rest = 1, ""
    for chunk in _undamaged(chunks(opened)):
        # Latin-1 keeps every byte, so the ids are decoded later, as those of any file.
        records, rest = _whole_records(rest + chunk.decode("latin-1"), number == 1)
        if records:
            yield number, "".join(records).encode("latin-1")
        number += len(records)
        if len(rest) > limits.MAX_LINE_BYTES:
            break
    else:
        if _END.fullmatch(rest):
            return
    raise row_error(
        f"{opened.name}, record {number}",
        f" is missing, broken or longer than {limits.size_text(limits.MAX_LINE_BYTES)}. If the "
        "file was cut short, get it again; otherwise mend the JSON.",
    )


def _undamaged(content: Iterator[bytes]) -> Iterator[bytes]:
    """The chunks up to any damage in UTF-16 or -32, which then shows as a missing record."""
    with suppress(UnicodeError):
        yield from content


def _whole_records(text: str, is_start: bool) -> tuple[list[str], str]:
    """The records at the start of the text, each as a line, and what is left of the text."""
    records: list[str] = []
    at = 0
    while gap := (_BEFORE_FIRST if is_start and not records else _BEFORE_OTHERS).match(text, at):
        try:
            _, at = _DECODER.raw_decode(text, gap.end())
        except (ValueError, RecursionError):  # it may go on in the next chunk
            break
        records.append(text[gap.end() : at].replace("\r", " ").replace("\n", " ") + "\n")
    return records, text[at:]
