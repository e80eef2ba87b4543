"""The rating party's users who have agreed to be matched with the social party's."""

import logging
import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sparsefed.config.data import DataConfig
from sparsefed.data.faults import RowError
from sparsefed.data.inputs import sources_of, user_list_kind
from sparsefed.data.reading.roles import plain_name
from sparsefed.data.vocabulary import Vocabulary

if TYPE_CHECKING:
    from sparsefed.data.reading.sample import SampleColumn

log = logging.getLogger(__name__)

_LETTERS = ("y", "n", "t", "f")
_NAMES_AN_ANSWER = re.compile(r"consent|^opt|opt(ed)?(in|out)|accept|agree|allow|status|subscri")
_NAMES_A_WITHDRAWAL = re.compile(r"revo[kc]|withdr|opt(ed)?out|unsubscri|expir")


def read_consent(data: DataConfig) -> frozenset[str] | None:
    """The evened-out ids in ``data.consent``, or None if that key is not set.

    None means everybody, and the empty set nobody. A list that cannot be read raises ``DataError``.
    """
    if data.consent is None:
        return None
    from sparsefed.data.lists import listed_ids
    from sparsefed.data.reading.formats import read_tables

    kind = replace(user_list_kind(data), file_words=("consent",))
    ids: set[str] = set()
    for table in read_tables(sources_of(data, "consent"), kind):
        for column in table.unread:
            if _could_say_no(column):
                raise RowError(
                    f"{table.name}: everyone in data.consent counts as having agreed, and "
                    f"{column} may say otherwise. List only those who agreed, as with "
                    "data.consent=\"sql: SELECT user FROM 'FILE' WHERE agreed = 'yes'\".",
                    table.name,
                )
        ids.update(listed_ids(table, kind))
    if not ids:
        log.warning("data.consent lists nobody, so no user is matched.")
    return frozenset(ids)


def consent_mask(data: DataConfig, users: Vocabulary) -> np.ndarray | None:
    """Whether each of these users is in ``data.consent``, or None if that key is not set."""
    consenting = read_consent(data)
    if consenting is None:
        return None
    mask = np.fromiter((id_ in consenting for id_ in users.ids), dtype=bool, count=len(users))
    if consenting and not mask.any():
        log.warning(
            "None of the %d ids in data.consent is a user of the ratings, so no user is matched. "
            "Ids are compared as text: check data.user_ids.",
            len(consenting),
        )
    return mask


def _could_say_no(column: "SampleColumn") -> bool:
    """Whether a column beside the ids looks like each user's answer, or a date of withdrawal."""
    from sparsefed.data.reading.numbers import is_label
    from sparsefed.data.reading.times import is_time

    name = plain_name(column.name or "")
    if _NAMES_A_WITHDRAWAL.search(name):
        return True
    if column.cells and all(map(is_time, column.cells)):
        return False
    is_yes_or_no = all(is_label(cell) or cell.lower() in _LETTERS for cell in column.cells)
    return bool(_NAMES_AN_ANSWER.search(name) or (column.cells and is_yes_or_no))
