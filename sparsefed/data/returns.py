"""Returned items: with implicit feedback, a negative quantity takes back a purchase."""

from dataclasses import replace

import numpy as np

from sparsefed.data.entries import Entries

RETURNED = -1.0
_ROUNDING = 1e-9  # 0.1 + 0.2 - 0.3 kilograms are nothing


def with_returns_marked(entries: Entries, repeats: str) -> Entries:
    """The rows, where every row of a pair that was wholly returned has the value ``RETURNED``.

    Rows are netted in any order, since a return often has the date of its order. Where only a
    part went back, the return counts in a sum, and is otherwise set to 0, which is no interaction.
    """
    is_return = entries.value < 0
    if not is_return.any():
        return entries
    pairs = entries.pairs()
    rows = np.flatnonzero(np.isin(pairs, pairs[is_return]))
    _, pair = np.unique(pairs[rows], return_inverse=True)
    is_returned = (np.bincount(pair, entries.value[rows]) <= _ROUNDING)[pair]
    value = entries.value.copy() if repeats == "sum" else np.maximum(entries.value, 0)
    value[rows[is_returned]] = RETURNED
    return replace(entries, value=value)
