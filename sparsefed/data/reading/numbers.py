"""Numbers as spreadsheets and databases write them. A missing one becomes NaN."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data.cells import clean_id
from sparsefed.data.reading.table import Table, shown, to_numpy
from sparsefed.errors import DataError

_MISSING = re.compile(
    r"|-+|\?|\.|\\n|na|n/a|n\.a\.|nan|null|none|nil|<na>|#n/a|#(div/0|value|ref|num|null)!|#name\?"
)
_PLAIN = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
# 1,234 and 1.234 are each about one in some countries and over a thousand in others.
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", clean_id(text)).lower().replace("\u2212", "-")


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(_normal(text)))


def is_number(text: str) -> bool:
    text = _normal(text)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_label(text: str) -> bool:
    """Whether a cell says yes or no, as a word or as 1, 0 or -1."""
    return _normal(text) in _TRUTH or bool(
        re.fullmatch(r"-?[01]([.,]0*)?(e[-+]?0+)?", _normal(text))
    )


def read_numbers(table: Table, role: str, labels: bool = False) -> np.ndarray:
    """A column as float64. Of ``labels``, true and yes are 1, and false and no are 0."""
    column = table.pop(role)
    refusal = f"{table.name}: the {role}s are {column.type}, not numbers."
    if pa.types.is_temporal(column.type):
        raise DataError(refusal)
    if (plain := plain_numbers(column, refusal)) is not None:
        return plain
    codes, cells = distinct_texts(column)
    texts = list(map(_normal, cells))
    marks = {_decimal_mark(text) for text in texts} - {None}
    values = np.empty(len(texts))
    for code, text in enumerate(texts):
        try:
            values[code] = _TRUTH[text] if labels and text in _TRUTH else _parse(text, marks)
        except ValueError as error:
            raise table.refusal(codes == code, f"the {role} '{shown(text)}' {error}") from None
    return values[codes]


def plain_numbers(column: pa.ChunkedArray, refusal: str) -> np.ndarray | None:
    """The column as float64, or None if it is text that Arrow cannot read as numbers."""
    try:
        return to_numpy(column.cast(pa.float64(), safe=False))
    except pa.ArrowNotImplementedError:
        raise DataError(refusal) from None
    except pa.ArrowInvalid:
        return None


def distinct_texts(column: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Each row's position in a list of the column's texts, and that list."""
    encoded = pc.dictionary_encode(column.cast(pa.large_binary()).fill_null(b"").combine_chunks())
    cells = encoded.dictionary.to_pylist()
    return to_numpy(encoded.indices), [cell.decode(errors="replace").strip() for cell in cells]


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves the file to use, if it proves one."""
    if _TWO_READINGS.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        return grouped[3][0] if grouped[3] else {",": ".", ".": ","}.get(grouped[1])
    return next((mark for mark in ".," if mark in text), None) if _PLAIN.fullmatch(text) else None


def _parse(text: str, marks: set[str | None]) -> float:
    if _MISSING.fullmatch(text):
        return np.nan
    if unclear := _TWO_READINGS.fullmatch(text):
        if marks == {unclear[1]} or (not marks and unclear[1] == "."):
            return float(text.replace(",", "."))
        if len(marks) != 1:
            raise ValueError(
                "may have a decimal mark or a thousands separator. "
                "Write the numbers with a decimal point and no separator."
            )
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    raise ValueError("is not a number. Correct it, or leave the cell empty.")
