"""The ids and the weighted links, which a generation keeps only if exact releases are allowed.

An exact session loads them when it begins. So it serves the data that was last accepted, as a
private one does, and not whatever the files hold just then.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparsefed.data.links import Links
from sparsefed.data.vocabulary import Vocabulary
from sparsefed.party.social.index.generation import Generation
from sparsefed.party.social.index.layout import EXACT_IDS, EXACT_LINKS

if TYPE_CHECKING:  # a session imports this module, and needs no DuckDB
    from sparsefed.party.social.index.writing import GenerationWriter


def write(writer: "GenerationWriter") -> None:
    """Store the workspace's ``members`` and ``links``. Their numbers may have gaps."""
    writer.write_query(EXACT_IDS, "SELECT number, id, digest FROM members")
    writer.write_query(EXACT_LINKS, "SELECT * FROM links")


def load(generation: Generation) -> Links:
    """The generation's data, as ``load_links`` would have read it from the files."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    members, links = (
        pq.ParquetFile(pa.BufferReader(generation.files[name].whole())).read()
        for name in (EXACT_IDS, EXACT_LINKS)
    )
    ids, numbers = members["id"].to_pylist(), members["number"].to_numpy()
    users = Vocabulary.sorted(ids)
    row_of = np.zeros(int(numbers.max(initial=0)) + 1, np.int32)
    row_of[numbers] = users.rows(ids)
    ends = row_of[links["user"].to_numpy()], row_of[links["friend"].to_numpy()]
    matrix = sparse.csr_matrix((links["weight"].to_numpy(), ends), (len(users), len(users)))
    matrix.sort_indices()
    return Links(users, matrix, dropped={}, unstated_weights=0)
