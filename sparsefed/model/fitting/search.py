"""A small deterministic search for settings, and the held-out ratings that judge it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefed.data.split import Dataset

Point = tuple[Any, ...]  # a number for each axis
HELD_SHARE = 0.1


def with_validation(dataset: Dataset) -> Dataset:
    """``dataset``, with a tenth of its training part as the validation part if it has none."""
    count = len(dataset.train)
    if len(dataset.validation) or count < 2:
        return dataset
    order = np.random.default_rng([*b"validation"]).permutation(count)
    held = order < max(count * HELD_SHARE, 1)
    return replace(dataset, train=dataset.train[~held], validation=dataset.train[held])


class CompassSearch:
    """Finds the least ``loss`` by changing one coordinate of the best point at a time.

    ``beats`` says whether a new loss is enough of a gain on the least so far.
    """

    def __init__(
        self, start: Point, loss: Callable[[Point], float], beats: Callable[[float, float], bool]
    ) -> None:
        self.best, self.least = start, math.inf
        self.tried: set[Point] = set()
        self._loss, self._beats = loss, beats

    def visit(self, point: Point) -> Point:
        """Try ``point``, and move there if it is the first or better."""
        loss = self._loss(point)
        if not self.tried or self._beats(loss, self.least):
            self.best, self.least = point, loss
        self.tried.add(point)
        return point

    def along(self, axis: int, step: Callable[[float, int], float]) -> Iterator[Point]:
        """Step along ``axis`` while that helps, and the other way if the first step does not.

        ``step`` moves a value in the direction -1 or 1, or returns it unchanged at a limit. Each
        point is yielded once it has been tried, so the caller decides how many there are.
        """
        start = self.best
        for direction in (-1, 1):
            point = self.best if self.best == start else None
            while point == self.best:
                point = (*point[:axis], step(point[axis], direction), *point[axis + 1 :])
                if point in self.tried:
                    break
                yield self.visit(point)


def best_on_grid(
    loss: Callable[[Point], float],
    reach: Sequence[range],
    gain: float = 0.0,
    may_go_on: Callable[[], bool] = lambda: True,
) -> Point:
    """The best point that a ``CompassSearch`` from the origin finds on a grid of whole numbers.

    ``reach`` is each axis' numbers. A step must lower the loss by more than ``gain``.
    """
    search = CompassSearch((0,) * len(reach), loss, lambda new, least: new < least - gain)
    search.visit(search.best)
    start = None
    while start != search.best:
        start = search.best
        for axis, steps in enumerate(reach):
            line = search.along(axis, lambda at, by: at + by if at + by in steps else at)  # noqa: B023
            while may_go_on() and next(line, None):
                pass
    return search.best


Walk = CompassSearch
