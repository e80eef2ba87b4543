"""Finding a column that says what happened in each row, such as a view, a purchase or a refund."""

import re
from collections.abc import Iterator

from sparsefed.data.entries import EventColumn
from sparsefed.data.reading.query.statement import identifier, quoted
from sparsefed.data.reading.roles import plain_name
from sparsefed.data.reading.sample import SampleColumn, unread_columns
from sparsefed.data.reading.table import SAMPLE_ROWS, Table, mostly, shown

_NAMES_EVENTS = re.compile(
    r"(event|action|behaviou?r)(type|name|kind|action)?|(interaction|activity)(type|kind)"
)
_PURCHASE = re.compile(
    r"purchased?|buy|bought|order(ed)?|transaction|sale|paid|(wc)?completed?|shipped|delivered"
)
_LESSER_EVENT = re.compile(
    r"pv|(page|product|item|detail)?view(ed|item)?|click(ed)?|impression|fav|wishlist"
    r"|(add|addto|removefrom)?(cart|basket)|begincheckout"
)
_UNDOING = re.compile(r"(wc|order)?(cancell?ed|refund(ed)?|return(ed)?|failed|voided)")
_MOST_EVENTS = 30


def event_columns(table: Table) -> Iterator[EventColumn]:
    """Those of a table's unread columns that seem to tell purchases from other rows."""
    for column in unread_columns(table):
        events = sorted(set(column.cells))
        if not 0 < len(events) <= _MOST_EVENTS or not _tells_events(column, table):
            continue
        name = identifier(column.name) if column.name else f"column{column.at}"
        wanted = [event for event in events if _PURCHASE.fullmatch(plain_name(event))]
        condition = f"{name} IN ({', '.join(map(quoted, wanted or ['purchase']))})"
        examples = " or ".join([*map(shown, events[:3]), "anything else"])
        yield EventColumn(str(column), examples, condition)


def _tells_events(column: SampleColumn, table: Table) -> bool:
    words = list(map(plain_name, column.cells))
    if any(map(_UNDOING.fullmatch, words)) and any(map(_PURCHASE.fullmatch, words)):
        return True
    is_named = _NAMES_EVENTS.fullmatch(plain_name(column.name or ""))
    if len(set(words)) > 1:
        return bool(is_named) or mostly(map(_is_event, words))
    # All of the first rows are alike. Those of a longer file may be sorted by this column.
    may_vary = len(table) > SAMPLE_ROWS and (table.is_ordered or not _PURCHASE.fullmatch(words[0]))
    return may_vary and bool(is_named or _LESSER_EVENT.fullmatch(words[0]))


def _is_event(word: str) -> bool:
    return bool(_LESSER_EVENT.fullmatch(word) or re.fullmatch("purchase|buy|transaction", word))
