"""Giving each member its tag: taken over from the last generation, or else computed by the pool."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from sparsefed import progress
from sparsefed.compute.choice import open_pool
from sparsefed.compute.pool import InlinePool, Pool
from sparsefed.config.protocol import ComputeConfig
from sparsefed.crypto.curve import blinding
from sparsefed.party.matching import POINTS_PER_MESSAGE, POINTS_WORTH_WORKERS
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import MEMBER_ROW
from sparsefed.party.social.index.matching_key import MatchingKey
from sparsefed.spans import chunks


class Tagger(ExitStack):
    """Fills in the tags of member rows. Leaving it stops the workers, if it needed any."""

    def __init__(
        self, key: MatchingKey, previous: Generation | None, compute: ComputeConfig
    ) -> None:
        super().__init__()
        self._key, self._previous, self._compute = key, previous, compute
        self.computed = 0

    def tagged(self, members: Iterable[np.ndarray], total: int) -> Iterator[np.ndarray]:
        """The same chunks, which are sorted by key, with their tags."""
        with progress.bar("Tagging the members", total) as advance:
            for rows in members:
                lacking = np.flatnonzero(~self._take_over(rows))
                advance(len(rows) - len(lacking))
                parts = chunks(lacking, POINTS_PER_MESSAGE)
                tasks = ((self._key.scalar, rows["digest"][part].tolist()) for part in parts)
                results = self._pool_for(len(lacking)).map(blinding.blind_ids, tasks)
                for part, tags in zip(parts, results, strict=True):
                    rows["tag"][part] = np.frombuffer(tags, MEMBER_ROW["tag"])
                    advance(len(part))
                self.computed += len(lacking)
                yield rows

    def _take_over(self, rows: np.ndarray) -> np.ndarray:
        """Copy the tags that the last generation has, and return which rows now have theirs."""
        has_tag = np.zeros(len(rows), bool)
        if self._previous is None:
            return has_tag
        keys = np.ascontiguousarray(rows["key"])
        for old in self._previous.member_chunks(bytes(keys[0]), bytes(keys[-1])):
            places = np.minimum(keys.searchsorted(old["key"]), len(rows) - 1)
            stays = rows["digest"][places] == old["digest"]
            rows["tag"][places[stays]] = old["tag"][stays]
            has_tag[places[stays]] = True
        return has_tag

    def _pool_for(self, tags: int) -> Pool:
        """A cluster is running already, but local workers pay for their start only with many."""
        fewest = POINTS_PER_MESSAGE if self._compute.scheduler else POINTS_WORTH_WORKERS
        return self._pool if tags > fewest else InlinePool()

    @cached_property
    def _pool(self) -> Pool:
        return self.enter_context(open_pool(self._compute))
