"""Ids as text: never rounded, merged or taken for a missing value."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data import limits, phones
from sparsefed.data.cells import clean_id
from sparsefed.data.entries import IdColumn
from sparsefed.data.faults import FileError, blaming
from sparsefed.data.reading.id_checks import Doubted, check_kind, warn_of_lookalikes
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Refuse, Table, matching, shown, to_numpy
from sparsefed.data.typed_ids import id_text
from sparsefed.data.user_ids import SHA256_HEX, IdRule
from sparsefed.errors import DataError

# Western words have few accented letters in a row. Other scripts, read as Windows-1252, are
# runs of them, or of signs.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÿŠŒŽšœžŸ‘’“”–—…€£°ªº®©™´·\xa0]|^[^A-Za-z]{2,}$"
)
_UNKNOWN_ENCODING = (
    "is not UTF-8, and its encoding cannot be told. Save the file as UTF-8, or set data.encoding "
    "(cp1251, gbk, cp932, cp949, ...)"
)
_TEXT_TYPES = (pa.binary(), pa.large_binary(), pa.string(), pa.large_string())
_ASCII_WITHOUT_PADDING = "^[!-~]([ -~]*[!-~])?$"
_MOST_DIGITS = 40


class EncodedIds(NamedTuple):
    """A column of ids as positions in an Arrow array of its distinct texts. -1 is an empty cell."""

    codes: np.ndarray
    distinct: pa.Array

    def rewritten(self, texts: pa.Array) -> "EncodedIds":
        """The column with ``texts`` in place of its distinct ids. Equal ones become one."""
        encoded = pc.dictionary_encode(pc.if_else(pc.equal(texts, ""), None, texts))
        new_code = np.append(to_numpy(encoded.indices, -1), -1).astype(np.int32)
        return EncodedIds(new_code[self.codes], encoded.dictionary)

    def as_texts(self) -> IdColumn:
        return IdColumn(self.codes, self.distinct.to_pylist())


def read_ids(table: Table, role: str, kind: Kind) -> IdColumn:
    """``encoded_ids``, with the distinct ids as Python's strings."""
    return encoded_ids(table, role, kind).as_texts()


def encoded_ids(table: Table, role: str, kind: Kind) -> EncodedIds:
    """A column of ids. Users' ids are evened out by the kind's rule, and equal ones become one.

    Arrow handles ordinary ids. Only the others, such as those with accents, pass through Python.
    """
    with blaming(table.name):
        ids, are_digits = _as_written(table, role, kind.encoding)
    if kind.is_current_edition and not (are_digits or kind.echoes_ids):
        ids = _without_null_mark(ids)
    rule = kind.id_rule if role in ("user", "friend") else IdRule()
    if rule.is_plain and not are_digits:
        warn_of_lookalikes(table, role, ids.distinct)
    if rule.is_plain or kind.echoes_ids or not len(ids.distinct):
        return ids
    needs_rule = ~_are_even(ids.distinct, rule)
    codes = np.flatnonzero(needs_rule)
    texts = ids.distinct.take(codes).to_pylist()
    evened = rule.even(texts)
    check_kind(table, role, rule, Doubted(ids.codes, len(ids.distinct), codes, texts, evened))
    return ids.rewritten(rewritten_where(pc.ascii_lower(ids.distinct), needs_rule, evened))


def rewritten_where(ids: pa.Array, mask: np.ndarray, texts: list[str]) -> pa.Array:
    """The ids as text, with ``texts`` in the places that ``mask`` marks."""
    if texts:
        new = pa.array(texts, pa.large_string()).cast(pa.large_binary())
        ids = pc.replace_with_mask(ids.cast(pa.large_binary()), pa.array(mask), new)
    return ids.cast(pa.large_string())


def _without_null_mark(ids: EncodedIds) -> EncodedIds:
    """The ids, where the mark that MySQL and PostgreSQL export for a null is an empty cell."""
    is_null = pc.equal(ids.distinct, "\\N")
    return ids.rewritten(pc.if_else(is_null, "", ids.distinct)) if pc.any(is_null).as_py() else ids


def _are_even(ids: pa.Array, rule: IdRule) -> np.ndarray:
    """Which ids are plainly of the rule's kind, and at most need ASCII letters in lower case."""
    if rule.hashed:
        return matching(ids, f"^{SHA256_HEX.pattern}$")
    if rule.kind == "email":
        return matching(ids, "^[ -~]*@[ -~]*$")
    right_length, inland_prefix = phones.finished_patterns()
    return matching(ids, right_length) & ~matching(ids, inland_prefix)


def _as_written(table: Table, role: str, encoding: str | None) -> tuple[EncodedIds, bool]:
    """The ids without their padding, and whether all are plain digits."""
    column = table.pop(role)
    if isinstance(column.type, pa.BaseExtensionType):  # UUIDs
        column = pa.chunked_array([[id_ and str(id_) for id_ in column.to_pylist()]], pa.string())
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
        raise DataError(f"{table.name}: the {role} ids are {column.type}. Store them as text.")
    chunks = pc.dictionary_encode(column).chunks
    if not chunks or pa.types.is_null(column.type):
        return EncodedIds(np.full(len(column), -1, np.int32), pa.nulls(0, pa.string())), True
    codes = np.concatenate([to_numpy(chunk.indices, -1) for chunk in chunks])
    ids = EncodedIds(codes, chunks[-1].dictionary)
    del column, chunks
    if len(ids.distinct) > limits.MAX_IDS:
        raise FileError(f"{table.name} has more than {limits.MAX_IDS:,} {role}s, the limit.")
    if pa.types.is_integer(ids.distinct.type) or _are_digits(ids.distinct):
        return EncodedIds(codes, ids.distinct.cast(pa.string())), True
    if ids.distinct.type not in _TEXT_TYPES:
        texts = _cleaned(table, role, ids, np.arange(len(ids.distinct)), encoding)
        return ids.rewritten(pa.array(texts, pa.large_string())), False
    is_long = to_numpy(pc.binary_length(ids.distinct)) > limits.MAX_ID_LENGTH
    is_untidy = is_long | ~matching(ids.distinct, _ASCII_WITHOUT_PADDING)
    texts = _cleaned(table, role, ids, np.flatnonzero(is_untidy), encoding)
    cleaned = rewritten_where(ids.distinct, is_untidy, texts)
    return ids.rewritten(cleaned) if texts else EncodedIds(codes, cleaned), False


def _are_digits(cells: pa.Array) -> bool:
    if cells.type not in _TEXT_TYPES or not len(cells):
        return False
    as_text = cells.cast(pa.large_binary()).view(pa.large_string())  # any bytes will do here
    are_short = pc.max(pc.binary_length(cells)).as_py() <= _MOST_DIGITS
    return bool(are_short and pc.all(pc.ascii_is_decimal(as_text)).as_py())


def _cleaned(
    table: Table, role: str, ids: EncodedIds, codes: np.ndarray, encoding: str | None
) -> list[str]:
    """The distinct values with these codes, decoded and cleaned one by one."""
    if not len(codes):
        return []

    def refuse(at: int, cause: str) -> DataError:
        return table.refusal(ids.codes == codes[at], f"the {role} id {cause}.")

    values = ids.distinct.take(codes).to_pylist()
    if pa.types.is_floating(ids.distinct.type):  # its width says up to where it is exact
        values = list(np.array(values, f"f{ids.distinct.type.byte_width}"))
    elif isinstance(values[0], bytes):
        values, guessed = _decoded(values, encoding, refuse, table.settled.is_utf8, role)
        for at in guessed[:1]:
            table.warn_once(
                role,
                "%s: not UTF-8, so read as Windows-1252: '%s'. If wrong, set data.encoding.",
                *(table.place(np.argmax(ids.codes == codes[at])), shown(values[at])),
            )
    return _texts(values, refuse)


def _texts(values: list[object], refuse: Refuse) -> list[str]:
    texts = []
    for code, value in enumerate(values):
        try:
            texts.append(id_text(value))
        except ValueError as error:
            raise refuse(code, str(error)) from None
        if len(texts[-1]) > limits.MAX_ID_LENGTH:
            raise refuse(code, f"is longer than {limits.MAX_ID_LENGTH} characters, the limit")
    return texts


def _decoded(
    cells: list[bytes], encoding: str | None, refuse: Refuse, is_utf8: dict[str, bool], role: str
) -> tuple[list[str], list[int]]:
    """The cells as text, and the positions of those that were taken for Windows-1252.

    ``data.encoding`` holds for all of a column or for none of it, and ``is_utf8`` remembers which.
    """
    try:
        texts = [cell.decode() for cell in cells]
    except UnicodeDecodeError as error:
        if encoding and is_utf8.setdefault(role, False):
            cause = "is not UTF-8, unlike those far above it. Save the whole file as UTF-8"
            raise refuse(cells.index(error.object), cause) from None
    else:
        if not encoding or all(map(str.isascii, texts)) or is_utf8.setdefault(role, True):
            return texts, []
    texts, guessed = [], []
    for code, cell in enumerate(cells):
        try:
            texts.append(cell.decode(encoding or "utf-8"))
        except UnicodeDecodeError:
            if encoding:
                raise refuse(code, f"is not valid {encoding}. Check data.encoding") from None
            texts.append(cell.decode("cp1252", errors="replace"))
            guessed.append(code)
            if _NOT_WESTERN.search(clean_id(texts[-1])):
                raise refuse(code, _UNKNOWN_ENCODING) from None
    return texts, guessed
