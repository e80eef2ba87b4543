"""The social party's data: who links to whom. Never opens the ratings."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsefed.config.schema import Config
from sparsefed.data.entries import Entries, describe_dropped, report_dropped
from sparsefed.data.faults import FileError, Public
from sparsefed.data.inputs import OptionalFrame, read_links, read_user_list
from sparsefed.data.limits import explaining_lack_of_memory
from sparsefed.data.vocabulary import UNKNOWN, Vocabulary

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Links:
    """All that the social party holds."""

    users: Vocabulary
    matrix: sparse.csr_matrix  # by row of ``users``, self links included
    dropped: dict[str, int]
    unstated_weights: int  # links whose weight cell was empty, and which count as 1

    def __len__(self) -> int:
        return int(self.matrix.nnz)

    @property
    def weighted(self) -> bool:
        """Whether weights tell anything that the locations do not."""
        return bool(len(self) and self.matrix.data.min() != self.matrix.data.max())

    def among(self, ids: Sequence[str], self_links: bool = False) -> sparse.csr_matrix:
        """S for these distinct users, in their order. Unknown ids have empty rows."""
        rows = self.users.rows(ids)
        position = np.full(len(self.users), UNKNOWN, dtype=np.int32)
        position[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        links = self.matrix.tocoo()
        user, friend = position[links.row], position[links.col]
        keep = (user >= 0) & (friend >= 0) & (self_links | (user != friend))
        return _matrix(user[keep], friend[keep], links.data[keep], len(rows))


@explaining_lack_of_memory("data.links")
def load_links(config: Config, frame: OptionalFrame = None) -> Links:
    """Read ``data.links`` (or ``frame`` in its place) and ``data.members``."""
    dropped: dict[str, int] = {}
    entries = _clean(read_links(config, frame), config.data.repeats, dropped)
    ids = entries.first.with_at_least(1) + entries.second.with_at_least(1)
    if config.data.members:
        ids = read_user_list(config.data, "members", ids)
    users = Vocabulary.sorted(ids)
    user = users.column_rows(entries.first.texts, entries.first.codes)
    friend = users.column_rows(entries.second.texts, entries.second.codes)
    keep = (user >= 0) & (friend >= 0)
    dropped["links_of_non_members"] = int(np.count_nonzero(~keep))
    report_dropped(entries.name, dropped, config.gives("data.repeats"))
    weight = entries.value[keep]
    matrix = _matrix(user[keep], friend[keep], np.nan_to_num(weight, nan=1.0), len(users))
    return Links(users, matrix, dropped, int(np.isnan(weight).sum()))


def _clean(entries: Entries, repeats: str, dropped: dict[str, int]) -> Entries:
    entries = entries.without(entries.lacks_id(), "links_missing_id", dropped)
    if repeats == "sum":
        entries = replace(
            entries, value=np.where(np.isnan(entries.value), 1, entries.value)
        ).summed()
    # Repeats go first, so that a later row of weight 0 or less withdraws a link.
    entries = entries.without(entries.is_superseded(), "repeated_links", dropped)
    entries = entries.without(entries.value < 0, "negative_weights", dropped)
    entries = entries.without(entries.value == 0, "zero_weights", dropped)
    entries = entries.without(np.isinf(entries.value), "infinite_weights", dropped)
    check_links_left(entries.name, len(entries), dropped)
    return entries


def check_links_left(name: str, count: int, dropped: dict[str, int]) -> None:
    """Refuse a file whose rows were all dropped, and warn of one that had none."""
    if not count and any(dropped.values()):
        raise FileError(
            f"{name} has no links: every row was dropped ({describe_dropped(dropped)}). "
            "Check the file and data.link_columns."
        )
    if not count:
        log.warning("%s has a header and no links.", Public(name))


def _matrix(user: np.ndarray, friend: np.ndarray, weight: np.ndarray, n: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((weight, (user, friend)), shape=(n, n), dtype=np.float64)
    matrix.sort_indices()
    return matrix
