"""Dividing the social penalty among an epoch's mini-batches."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from sparsefed.errors import InputError

if TYPE_CHECKING:
    from pandas import Series

    Rows: TypeAlias = Tensor | np.ndarray | Series | Sequence[int]


class BatchSpread:
    """Spreads the users over an epoch's batches, so that each one's penalty counts once."""

    def __init__(self, samples: Tensor, users: int) -> None:
        if not len(samples):
            raise InputError("samples is empty. Give the user's row for each training example.")
        counts = torch.bincount(samples, minlength=users)
        self.length = len(samples)
        self.shares = 1 / counts.clamp(min=1).double()
        """The part of each user's penalty that one of their examples carries."""
        self._idle = torch.nonzero(counts == 0)[:, 0]
        self._done = 0

    def with_idle(self, batch: Tensor) -> Tensor:
        """The batch, and its turn of the users who have no example and follow their friends."""
        count = len(self._idle)
        start = self._done * count // self.length
        end = (self._done + len(batch)) * count // self.length
        return torch.cat([batch, self._idle[torch.arange(start, end) % max(count, 1)]])

    def advance(self, examples: int) -> None:
        self._done = (self._done + examples) % self.length


def checked_rows(values: "Rows", users: int) -> Tensor:
    """``values`` as rows of a table of so many users."""
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values).ravel()
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= users):
        raise InputError(
            f"samples and a batch's users are rows of the table, as nn.Embedding takes them: "
            f"integers from 0 to {users - 1}. The ids go in user_ids."
        )
    return torch.from_numpy(array.astype(np.int64))


def look_up(vectors: Tensor | nn.Embedding, rows: Tensor | None = None) -> Tensor:
    """Those rows, or all, with a sparse gradient if the embedding has one."""
    if isinstance(vectors, Tensor):
        return vectors if rows is None else vectors[rows]
    if rows is None:
        rows = torch.arange(len(vectors.weight))
    # Calling the module would apply max_norm, which changes rows in place under autograd.
    rows = rows.to(vectors.weight.device)
    return nn.functional.embedding(rows, vectors.weight, vectors.padding_idx, sparse=vectors.sparse)
