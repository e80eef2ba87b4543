"""Ids as text: never rounded, merged or taken for a missing value."""

import logging
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data import limits
from sparsefed.data.cells import clean_id
from sparsefed.data.entries import IdColumn
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.table import Refuse, Table, shown, to_numpy
from sparsefed.data.typed_ids import id_text
from sparsefed.data.user_ids import IdRule, lacks_country
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

# Western words have few accented letters in a row. Other scripts, read as Windows-1252, are
# runs of them, or of signs.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÿŠŒŽšœžŸ‘’“”–—…€£°ªº®©™´·\xa0]|^[^A-Za-z]{2,}$"
)
_UNKNOWN_ENCODING = (
    "is not UTF-8, and its encoding cannot be told. Save the file as UTF-8, or set data.encoding "
    "(cp1251, gbk, cp932, cp949, ...)"
)
_ROUNDED_BY_A_SPREADSHEET = r"^\d([.,]\d+)?[Ee]\+\d\d$"
# Among plain integers, these are probably a missing value or a number that was formatted.
_ODD_AMONG_INTEGERS = r"(?i)^(-|n/?a|nan|null|none|\\N|\d{1,3}([,.\x{a0}]\d{3})+|[０-９]+)$"


def read_ids(table: Table, role: str, kind: Kind) -> IdColumn:
    """A column of ids. Users' ids are evened out by the kind's rule, and equal ones become one."""
    ids, are_digits = _as_written(table, role, kind.encoding)
    rule = kind.id_rule if role in ("user", "friend") else IdRule()
    if rule.is_plain and not are_digits:
        _warn_of_lookalikes(table.name, role, ids.texts)
    if rule.is_plain or kind.echoes_ids:
        return ids
    evened = rule.even(ids.texts)
    _check_kind(table, role, ids, evened, rule)
    return IdColumn.joined([IdColumn(ids.codes, evened)])


def _check_kind(table: Table, role: str, ids: IdColumn, evened: list[str], rule: IdRule) -> None:
    """Refuse ids that show a wrong key, and warn of others that are not of the stated kind."""
    is_slow = rule.kind == "phone" and not rule.hashed  # so what was rewritten is not read again
    doubted = (code for code, id_ in enumerate(ids.texts) if not is_slow or id_ == evened[code])
    odd = [code for code in doubted if not rule.fits(ids.texts[code])]
    if not odd:
        return
    if rule.hashed:
        cause = "is not a SHA-256 in 64 hex digits. Correct it, or set data.hashed_ids=false."
        raise table.refusal(ids.codes == odd[0], f"the {role} id {cause}")
    for code in odd if rule.kind == "phone" and rule.region is None else ():
        if lacks_country(ids.texts[code]):
            cause = "has no country code. Set data.phone_region to its country, such as GB."
            raise table.refusal(ids.codes == code, f"the {role} id {cause}")
    log.warning(
        "%s: this %s id is no %s, which holds for %d of %d. Check data.user_ids.",
        *(table.place(np.argmax(ids.codes == odd[0])), role),
        *("e-mail address" if rule.kind == "email" else "phone number", len(odd), len(ids.texts)),
    )


def _as_written(table: Table, role: str, encoding: str | None) -> tuple[IdColumn, bool]:
    """The ids, and whether all are plain digits. Only each distinct value is decoded."""
    column = table.pop(role)
    if isinstance(column.type, pa.BaseExtensionType):  # UUIDs
        column = pa.chunked_array([[id_ and str(id_) for id_ in column.to_pylist()]], pa.string())
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
        raise DataError(f"{table.name}: the {role} ids are {column.type}. Store them as text.")
    chunks = pc.dictionary_encode(column).chunks
    if not chunks or pa.types.is_null(column.type):
        return IdColumn(np.full(len(column), -1, dtype=np.int32), []), True
    codes = np.concatenate([to_numpy(chunk.indices, -1) for chunk in chunks])
    distinct = chunks[-1].dictionary
    del column, chunks
    if len(distinct) > limits.MAX_IDS:
        raise DataError(f"{table.name} has more than {limits.MAX_IDS:,} {role}s, the limit.")

    if pa.types.is_integer(distinct.type) or _are_digits(distinct):
        return IdColumn(codes, distinct.cast(pa.string()).to_pylist()), True

    def refuse(code: int, cause: str) -> DataError:
        return table.refusal(codes == code, f"the {role} id {cause}.")

    values = distinct.to_pylist()
    if pa.types.is_floating(distinct.type):  # its width says up to where it is exact
        values = list(np.array(values, f"f{distinct.type.byte_width}"))
    elif values and isinstance(values[0], bytes):
        values, guessed = _decoded(values, encoding, refuse)
        for code in guessed[:1]:
            log.warning(
                "%s: not UTF-8, so read as Windows-1252: '%s'. If wrong, set data.encoding.",
                *(table.place(np.argmax(codes == code)), shown(values[code])),
            )
    return IdColumn.joined([IdColumn(codes, _texts(values, refuse))]), False


def _are_digits(cells: pa.Array) -> bool:
    is_text = cells.type == pa.binary()
    return is_text and bool(pc.all(pc.match_substring_regex(cells, r"^[0-9]{1,40}$")).as_py())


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
    cells: list[bytes], encoding: str | None, refuse: Refuse
) -> tuple[list[str], list[int]]:
    """The cells as text, and the positions of those that were taken for Windows-1252."""
    with suppress(UnicodeDecodeError):
        return [cell.decode() for cell in cells], []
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


def _warn_of_lookalikes(name: str, role: str, texts: list[str]) -> None:
    """Warn of ids that look rounded, misspelt or formatted. They stay as they are."""
    ids = pa.array(texts, pa.large_string())
    if len(rounded := ids.filter(pc.match_substring_regex(ids, _ROUNDED_BY_A_SPREADSHEET))):
        log.warning(
            "%s: %s ids such as %s look rounded by a spreadsheet. Export that column as text.",
            *(name, role, rounded[0]),
        )
    odd = ids.filter(pc.match_substring_regex(ids, _ODD_AMONG_INTEGERS))
    if len(odd) and 2 * pc.sum(pc.ascii_is_decimal(ids)).as_py() > len(ids):
        log.warning(
            "%s: '%s' is read as a %s id, since ids are text, though most are plain integers.",
            *(name, shown(odd[0].as_py()), role),
        )
    folded = pc.utf8_lower(pc.utf8_normalize(ids, "NFKC"))
    folded = pc.replace_substring_regex(folded, r"\.0*$", "")
    codes = pc.dictionary_encode(folded).indices.to_numpy()
    if len(alike := np.flatnonzero(np.bincount(codes) > 1)):
        one, other = (shown(texts[at]) for at in np.flatnonzero(codes == alike[0])[:2])
        log.warning(
            "%s: '%s' and '%s' are different %ss, since ids are compared as text, letter case "
            "included. If they are one, correct the file%s.",
            *(name, one, other, role, ", or for addresses set data.user_ids=email" * ("@" in one)),
        )
    elif texts and pc.all(pc.match_substring_regex(ids, r"^\d+\.0$")).as_py():
        log.warning(
            "%s: every %s id ends in .0, like %s. Ids are text, so it does not match %s elsewhere.",
            *(name, role, texts[0], texts[0][:-2]),
        )
