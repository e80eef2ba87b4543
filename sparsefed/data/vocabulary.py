"""The map from outside ids, which are text, to rows of a matrix."""

import hashlib
import json
from collections.abc import Iterable
from functools import cached_property
from itertools import repeat

import numpy as np

from sparsefed.data.cells import clean_id

UNKNOWN = -1


class Vocabulary:
    """Distinct ids, in the order given."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.ids: list[str] = list(ids)

    @classmethod
    def sorted(cls, ids: Iterable[str]) -> "Vocabulary":
        """The distinct ids in an order that no file's order affects: 2 comes before 10."""
        return cls(sorted(sorted(set(ids)), key=len))

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, id_: object) -> bool:
        return id_ in self._row_of

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self.ids == other.ids

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return {id_: row for row, id_ in enumerate(self.ids)}

    def rows(self, ids: Iterable[str]) -> np.ndarray:
        """The row of each id, or -1. An id is also found in a form that a file could hold it in."""
        row_of = self._row_of
        rows = (
            row_of[id_] if id_ in row_of else row_of.get(clean_id(str(id_)), UNKNOWN) for id_ in ids
        )
        return np.fromiter(rows, dtype=np.int64)

    def column_rows(self, texts: list[str], codes: np.ndarray) -> np.ndarray:
        """``rows`` as int32, for clean ids that are given by their positions in ``texts``."""
        return np.fromiter(map(self._row_of.get, texts, repeat(UNKNOWN)), dtype=np.int32)[codes]


def fingerprint(*parts: Vocabulary | np.ndarray) -> str:
    """A digest of content, the same for every form in which that content can be saved."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Vocabulary):
            content = memoryview(json.dumps(part.ids).encode())
        else:
            content = np.ascontiguousarray(part, dtype=part.dtype.newbyteorder("<")).data
        digest.update(content.nbytes.to_bytes(8, "little"))
        digest.update(content)
    return digest.hexdigest()
