"""Where the rows of a key under ``data`` come from: its files, or its query."""

from collections.abc import Sequence

from sparsefed.config.data import DataConfig, is_query
from sparsefed.data.reading.query.statement import Query
from sparsefed.data.sets.locate import Source, data_folder, locate_key


def sources_of(data: DataConfig, key: str) -> Sequence[Source | Query]:
    """The files of ``data.<key>``, which must be there, or its query, which has not yet run."""
    text = getattr(data, key) or ""
    if is_query(text):
        return [Query(key, text.partition(":")[2], data_folder(data).resolve(), data.database)]
    return locate_key(data, key)
