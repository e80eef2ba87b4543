"""Stores on a Dask cluster: the party keeps the whole, and the workers hold its parts."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from distributed import Client, Future

from sparsefed.compute.store import Store, held
from sparsefed.spans import ceil_div

PART_BYTES = 256 << 20  # a part passes through the party's memory and the scheduler's


@dataclass(eq=False)
class Part:
    """A piece of a store, and the worker that is its ``home``. A whole store goes to them all."""

    content: np.ndarray = field(repr=False)  # a view of the file
    origin: tuple[int, int]
    whole: bool
    future: Future | None = None
    home: str | None = None

    def is_on(self, workers: set[str]) -> bool:
        sent = self.future is not None and self.future.status == "finished"
        return sent and (self.whole or self.home in workers)


class Placement:
    """Which worker holds which part. A part has one copy, so Dask has no spare one to drop."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.parts: set[Part] = set()

    def place(self, parts: list[Part], alive: set[str]) -> None:
        """Send those of the parts that are new or lost, each to the worker that holds least."""
        missing = [part for part in parts if not part.is_on(alive)]
        for part in sorted(missing, key=lambda part: -part.content.nbytes):
            home = self._emptiest(alive)
            content = [held(np.ascontiguousarray(part.content), part.origin)]
            (part.future,) = self._client.scatter(content, [home], hash=False)
            part.home = None if part.whole else home
            self.parts.add(part)
            if part.whole:
                self._copy(part, alive - {home})

    def _copy(self, part: Part, workers: set[str]) -> None:
        """Copy a part to these workers, by a task on each. Dask's broadcast can hang on a loss."""
        client, loosely = self._client, {"allow_other_workers": True, "pure": False}
        client.gather([client.submit(bool, part.future, workers=[w], **loosely) for w in workers])

    def _emptiest(self, alive: set[str]) -> str:
        loads: Counter[str | None] = Counter()
        for part in self.parts:
            loads[part.home] += part.content.nbytes * part.is_on(alive)
        return min(sorted(alive), key=loads.__getitem__)


class ClusterStore(Store):
    """A store whose content is sent to a Dask cluster's workers, whole or in parts."""

    def __init__(
        self, placement: Placement, parts: int, shape: tuple[int, ...], dtype: Any, on_disk: bool
    ) -> None:
        super().__init__(shape, dtype, on_disk)
        self._placement = placement
        self._least_parts = parts
        self._parts: list[Part] = []

    def publish(self, rows: range | None = None) -> Part:
        content = super().publish().array()
        if rows is None:
            return self._part(content, (0, 0), whole=True)
        return self._part(content[rows.start : rows.stop], (rows.start, 0))

    def divide(self) -> list[Part]:
        content = super().publish().array()
        wanted = max(self._least_parts, ceil_div(content.nbytes, PART_BYTES))
        shares = np.array_split(np.arange(content.shape[1]), min(wanted, content.shape[1]))
        return [self._part(content[:, s[0] : s[-1] + 1], (0, int(s[0]))) for s in shares]

    def _part(self, content: np.ndarray, origin: tuple[int, int], whole: bool = False) -> Part:
        self._parts.append(Part(content, origin, whole))
        return self._parts[-1]

    def close(self) -> None:
        for part in self._parts:
            self._placement.parts.discard(part)
            part.future = None  # the workers drop it once no task needs it
        self._parts.clear()
        super().close()
