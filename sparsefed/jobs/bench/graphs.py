"""The graphs that a benchmark runs on."""

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.links import load_links
from sparsefed.data.ratings import load_ratings
from sparsefed.data.sets.synth import grow_links, shaped_links
from sparsefed.protocols.steps.locations import off_diagonal


def load_graph(
    config: Config, shape: str | None, users: int | None, grow: int
) -> sparse.csr_matrix:
    """The config's links among its rated users, or a synthetic set of a named shape."""
    if shape is not None:
        links = shaped_links(shape, users, config.seed)
    else:
        links = load_links(config).among(load_ratings(config).users.ids)[:users, :users]
    return grow_links(links, grow, config.seed) if grow > 1 else links


def thin(links: sparse.csr_matrix, density: float, seed: int) -> sparse.csr_matrix:
    """Keep this share of the links, chosen uniformly."""
    thinned = links.copy()
    thinned.data[np.random.default_rng(seed).permutation(links.nnz) >= density * links.nnz] = 0
    thinned.eliminate_zeros()
    return thinned


def row_lengths(matrix: sparse.csr_array) -> np.ndarray:
    """The number of links in each row of L, which is what a protocol's ``count`` takes."""
    return np.diff(off_diagonal(matrix).indptr)


def smaller_matrix(lengths: np.ndarray, users: int) -> sparse.csr_array:
    """A Laplacian for fewer users, whose rows are as long as evenly picked ones of ``lengths``."""
    rng = np.random.default_rng(0)
    picked = np.quantile(lengths, (np.arange(users) + 0.5) / users).round().astype(int)
    picked = np.minimum(picked, users - 1)
    rows = np.repeat(np.arange(users), picked)
    steps = np.concatenate([1 + rng.choice(users - 1, length, replace=False) for length in picked])
    links = (np.ones(rows.size, np.int64), (rows, (rows + steps) % users))
    return sparse.diags_array(picked, dtype=np.int64) - sparse.csr_array(links, (users, users))
