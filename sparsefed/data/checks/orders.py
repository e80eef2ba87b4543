"""Warnings of what is implausible in a shop's export, each with the key or query that mends it.

They change nothing that is read. Each threshold lies far from what the public sets show.
"""

import logging
import re
from collections.abc import Sequence

import numpy as np

from sparsefed.config.data import DataConfig, is_query
from sparsefed.data.entries import Entries, IdColumn
from sparsefed.data.reading.query.statement import identifier, quoted
from sparsefed.data.user_ids import IdRule

log = logging.getLogger(__name__)

# What exports write where there is no customer. The second kind can also be a real id.
_NEVER_USERS = ("null", "none", "nan", "undefined", "(not set)", "<na>", "#n/a", "n/a")
_DOUBTFUL_USERS = ("0", "0.0", "-1", "-", "na", "guest", "anonymous", "unknown")
# A user is outsized with so many rows, such a share, and so many times the third busiest's rows.
_OUTSIZED, _OUTSIZED_IF_DOUBTFUL = (10, 0.05, 5.0), (3, 0.02, 2.5)
_ROWS_TO_JUDGE_ITEMS = 20
_SHARE_OF_LONE_ITEMS = 0.9
_SHARE_OF_BASKETS = 0.1
_SAMPLE_ITEMS = 5000
_BETWEEN_PRODUCTS = re.compile(r"[,;|\n]| \+ ")
_QUANTITY = re.compile(r"^\d+ ?(?:×|x ) ?| ?(?:×| x) ?\d+$")


def warn_of_odd_rows(entries: Entries, data: DataConfig, key: str) -> None:
    """Check the rows of ``data.<key>`` as they were read, with their repeats."""
    _warn_of_guests(entries, data, key)
    for column in entries.event_columns:
        log.warning(
            "%s: %s is ignored, so every row counts alike, whether it says %s. %s",
            *(entries.name, column.label, column.examples),
            _filter_advice(data, key, "the rows that count", column.condition),
        )


def warn_of_odd_items(entries: Entries) -> None:
    """Check the items, once each pair has a single row. The likeliest cause alone is named."""
    from sparsefed.data.reading.times import are_dates

    items, column = entries.second, entries.labels.get("item", "item")
    sample = items.texts[:: len(items.texts) // _SAMPLE_ITEMS + 1]
    if are_dates(sample):
        log.warning(
            "%s: the items look like dates, such as %r. Say which column holds the products with "
            "data.columns={item: NAME}.",
            *(entries.name, sample[0]),
        )
    elif basket := _basket_among(sample):
        mark = _BETWEEN_PRODUCTS.findall(basket)[0]
        log.warning(
            "%s: a cell seems to hold several products, such as %r, and is read as one item. "
            "Split the cells with a sql: query that selects "
            "unnest(string_split(%s, %s)) AS item, as in docs/orders.md.",
            *(entries.name, basket[:80], identifier(column), quoted(mark)),
        )
    elif len(entries) >= _ROWS_TO_JUDGE_ITEMS:
        lone = int(np.count_nonzero(np.bincount(items.codes) == 1))
        if lone >= _SHARE_OF_LONE_ITEMS * len(entries):
            log.warning(
                "%s: %d of %d rows have an item that no other user has, so it may be the number "
                "of an order or its line. Say which column holds the products with "
                "data.columns={item: NAME}.",
                *(entries.name, lone, len(entries)),
            )


def _warn_of_guests(entries: Entries, data: DataConfig, key: str) -> None:
    """Warn of each id that probably stands for everyone who has no account."""
    users, rule = entries.first, IdRule.of(data)
    counts = np.bincount(users.codes + 1, minlength=len(users.texts) + 1)[1:]
    for code in _guest_codes(users, counts, rule):
        id_, column = users.texts[code], entries.labels.get("user", "column0")
        cell = identifier(column) if rule.is_plain else f"lower({identifier(column)})"
        log.warning(
            "%s: the user %r has %d of %d rows, and may stand for all guests. %s",
            *(entries.name, id_, counts[code], len(entries)),
            _filter_advice(data, key, "the other rows", f"{cell} <> {quoted(id_)}"),
        )


def _guest_codes(users: IdColumn, counts: np.ndarray, rule: IdRule) -> list[int]:
    never, doubtful = (_spellings(words, rule) for words in (_NEVER_USERS, _DOUBTFUL_USERS))
    if rule.hashed:
        never.add(IdRule().digests([""])[0].hex())
    guests = {code for code, id_ in enumerate(users.texts) if id_ in never}
    busiest = np.argsort(-counts, kind="stable")[:3].tolist()
    # Two ids may stand for guests, so both are compared with the third.
    for code in busiest[:-1]:
        rows, share, times = _OUTSIZED_IF_DOUBTFUL if users.texts[code] in doubtful else _OUTSIZED
        if counts[code] >= max(rows, share * len(users.codes), times * counts[busiest[-1]]):
            guests.add(code)
    return sorted(guests, key=users.texts.__getitem__)


def _spellings(words: Sequence[str], rule: IdRule) -> set[str]:
    cases = {form for word in words for form in (word, word.upper(), word.title())}
    return set(rule.even(cases | ({"NaN"} if "nan" in words else set())))


def _basket_among(items: Sequence[str]) -> str | None:
    """One of the items, if many are lists of products.

    ``Shirt, Red`` is none: a product also comes alone, or both first and later in a list.
    """
    cells = {item: _BETWEEN_PRODUCTS.split(item) for item in items}
    names = {item: list(map(_product_name, parts)) for item, parts in cells.items()}
    alone = {parts[0] for parts in names.values() if len(parts) == 1}
    first = {parts[0] for parts in names.values()}
    later = {part for parts in names.values() for part in parts[1:]}
    products = alone | (first & later)

    def is_basket(item: str) -> bool:
        counted = sum(bool(_QUANTITY.search(part.strip())) for part in cells[item])
        known = [name for name in names[item] if name in products]
        return counted > 1 or len(known) > 1

    baskets = list(filter(is_basket, items))
    return min(baskets) if baskets and len(baskets) >= _SHARE_OF_BASKETS * len(items) else None


def _product_name(part: str) -> str:
    return _QUANTITY.sub("", part.strip(" '\"[]{}"))


def _filter_advice(data: DataConfig, key: str, kept: str, condition: str) -> str:
    source = getattr(data, key)
    if source is None or is_query(source):
        return f"To keep only {kept}, add to the query: WHERE {condition}"
    query = f"SELECT * FROM {quoted(source)} WHERE {condition}"
    return f"To keep only {kept}, set data.{key} to: sql: {query}"
