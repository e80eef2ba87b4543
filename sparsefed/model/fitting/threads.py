"""How many threads torch may use for training."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from sparsefed.config.schema import Config
from sparsefed.data.split import Dataset

# Ratings × factors from which an epoch takes some tenths of a second. Below it, each operation is
# shorter than a time slice, and threads that wait for each other on cores busy with cryptography
# make training several times slower than one thread alone.
PARALLEL_WORK = 10**8


@contextmanager
def threads_for(dataset: Dataset, config: Config) -> Iterator[None]:
    """Run the block on one thread, unless the data is large. The caller's setting is put back."""
    before = torch.get_num_threads()
    if len(dataset.train) * config.model.factors < PARALLEL_WORK:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
