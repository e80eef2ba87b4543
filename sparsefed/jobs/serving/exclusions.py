"""The items of ``api --exclude FILE``, which are in no list."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsefed.data.lists import read_items
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.jobs.serving.failure_log import FailureLog
from sparsefed.jobs.serving.following import LoadedRun
from sparsefed.model.saved import Model

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _LookedUp:
    """Some ids, with their rows among one model's items."""

    ids: list[str]
    among: Vocabulary
    rows: np.ndarray


class Exclusions:
    """Keeps the file's ids, so that each new run hides the same items. Any thread may use it."""

    def __init__(self, path: Path | None, served: LoadedRun) -> None:
        self._path = path
        self.ids = self._read(served)
        self.failures = FailureLog(
            "The earlier items stay excluded", "The file of excluded items is read again."
        )
        self._latest: _LookedUp | None = None

    def rows_in(self, model: Model) -> np.ndarray:
        """The excluded items' rows. They are looked up once for each list and each model."""
        ids, latest = self.ids, self._latest
        if latest is None or latest.ids is not ids or latest.among is not model.items.ids:
            rows = model.items.ids.rows(ids)
            latest = self._latest = _LookedUp(ids, model.items.ids, rows[rows >= 0])
        return latest.rows

    def reload(self, served: LoadedRun) -> None:
        """Read the file again. A bad one is logged, and changes nothing."""
        try:
            self.ids = self._read(served)
        except Exception as error:
            self.failures.note(error)
        else:
            self.failures.note(None)

    def _read(self, served: LoadedRun) -> list[str]:
        if self._path is None:
            return []
        encoding, known = served.config.data.encoding, served.model.items.ids
        ids = read_items(self._path, encoding, known, may_be_empty=True)
        if ids and not len(served.model.item_rows(ids)):
            log.warning("%s: the model knows none of these items, so none is left out.", self._path)
        return ids
