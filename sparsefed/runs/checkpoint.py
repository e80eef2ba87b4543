"""A training at the end of an epoch, in memory and on disk. It holds no key and no mask."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from sparsefed.archive import read_archive, write_archive


@dataclass(frozen=True)
class _Facts:
    """What the file holds beside its arrays."""

    history: list[dict[str, float]]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    state: dict[str, np.ndarray]
    history: tuple[dict[str, float], ...]
    """The scores and costs of each epoch so far."""

    @property
    def epoch(self) -> int:
        return len(self.history)

    def save(self, path: Path) -> None:
        # A reader of format 1 would resume without the latest secure product, and so wrongly.
        version = 2 if any(name.startswith("social_") for name in self.state) else 1
        write_archive(path, {"format": version, "history": self.history}, self.state)

    @classmethod
    def load(cls, path: Path) -> Self:
        with read_archive(path, "checkpoint", _Facts) as (facts, arrays):
            history = tuple(dict(epoch) for epoch in facts.history)
            if len(history) != arrays["epoch"]:
                raise ValueError("its history and its epoch disagree")
            return cls(arrays, history)
