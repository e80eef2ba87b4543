"""Ids on their way in and out: the same text always, and never a spreadsheet formula."""

import re
import unicodedata
from collections.abc import Container

# Spaces of every kind, the NULs of fixed-width exports, and marks left by joining files.
_PADDING = " \t\n\r\f\v\0\xa0\u2007\u202f\u3000\u200b\ufeff"
# Apostrophes are looked past, so that "=a" and "'=a" stay two ids after escaping.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
_NEGATIVE_INTEGER = re.compile(r"-[0-9]+")


def clean_id(text: str) -> str:
    """An id without the padding around it, and with its accents in composed form."""
    text = text.strip(_PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def safe_cell(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula."""
    if _FORMULA.match(text) and not _NEGATIVE_INTEGER.fullmatch(text):
        return "'" + text
    return text


def unescaped(text: str, known: Container[str] = ()) -> str:
    """The id that ``safe_cell`` printed as this text, unless only the text itself is known."""
    bare = text[1:]
    is_escaped = text.startswith("'") and safe_cell(bare) == text
    return bare if is_escaped and (bare in known or text not in known) else text
