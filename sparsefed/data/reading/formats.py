"""Telling a file's format by its content, and handing it to the right reader."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

from sparsefed.config.yaml_text import unicode_encoding
from sparsefed.data.faults import EmptyFileError, FileError, blaming
from sparsefed.data.limits import explaining_lack_of_memory
from sparsefed.data.reading.query.statement import Query
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.streams import Opened, open_source
from sparsefed.data.reading.table import Growing, Table
from sparsefed.data.reading.text import edge_lists
from sparsefed.data.reading.text.adjacency import NETWORKX_HEADER, holds_adjacency, read_adjacency
from sparsefed.data.reading.text.delimited import read_delimited
from sparsefed.data.reading.text.edge_lists import edge_pattern, edge_table, pajek_edges
from sparsefed.data.reading.text.json_array import ARRAY_START, record_blocks
from sparsefed.data.reading.text.lines import read_blocks
from sparsefed.data.reading.text.records import holds_records, read_records
from sparsefed.data.reading.typed.frames import read_parquet
from sparsefed.data.reading.typed.graphs import read_graph
from sparsefed.data.reading.typed.matrices import read_matlab, read_matrix_market, read_npz
from sparsefed.data.reading.typed.workbook import read_workbook
from sparsefed.data.sets.locate import Source

PIECE_ROWS = 500_000
_MATLAB_CONVERSION = (
    "import sys, mat73, scipy.io; scipy.io.savemat('v7.mat', mat73.loadmat(sys.argv[1]))"
)
_XML = rb"(?s)\s*(?=<).*<%b[\s>]"
_READERS: dict[bytes, Callable[[Opened, Kind], Table]] = {
    rb"(?i)\s*[^\n%]{0,9}%%?MatrixMarket": read_matrix_market,
    _XML % b"graphml": partial(read_graph, "GraphML"),
    _XML % b"gexf": partial(read_graph, "GEXF"),
    rb"\s*(?:(?:#|Creator|Version).*\n\s*)*graph\s*\[": partial(read_graph, "GML"),
    NETWORKX_HEADER + rb"(?:\S+ \d+\n)+\S+ \{": partial(read_graph, "multi-line adjacency"),
}
_NOT_READ = {
    rb"MATLAB 7\.\d": "a MATLAB 7.3 file. Save it again with the -v7 option, or convert it:\n"
    f'  pip install mat73\n  python -c "{_MATLAB_CONVERSION}" FILE\nThat writes v7.mat',
    rb"\x89HDF": "an HDF5 file. Save the table as Parquet or CSV",
    rb"\x93NUMPY": "a NumPy array. Save a table as CSV, or a matrix with scipy.sparse.save_npz",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive. Unpack it first",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Save the table as Parquet or CSV",
    rb"SQLite format|%PDF-|\{\\rtf": "not a table. Export the rows as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML, as a failed download leaves. Get the "
    "data again, as CSV",
    rb"nodedef>|\*[Nn]ode data|(?i:dl\s+(n ?=|format))|LEDA\.GRAPH|(c .*\n)*p (edge|max) \d": "a "
    "GDF, VNA, DL, LEDA or DIMACS graph. Save the links as GraphML or CSV",
    rb"(/\*.*\*/\s*)?(strict +)?(di)?graph\b[^\n,;]*\{": "a Graphviz file. Save the links as "
    "GraphML or CSV",
    rb"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
    rb"\s*(\[\s*[\[{]|\{\s*\n)": "one JSON document, and no array of records. Save it as JSON "
    "lines or CSV, or take the rows out with a sql: query",
}
_PAJEK = re.compile(rb"(?i)\s*(?:%.*\n\s*)*\*(network\b|vertices\s+\d)")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_MOST_CONTROL_SHARE = 0.02  # random bytes have 0.09


def read_tables(sources: Sequence[Source | Query], kind: Kind) -> Iterator[Table]:
    """The wanted columns of each file, in any format."""
    return read_pieces(sources, kind, whole=True)


def read_pieces(
    sources: Sequence[Source | Query], kind: Kind, whole: bool = False
) -> Iterator[Table]:
    """``read_tables`` in pieces of bounded size. Exporters leave empty parts: these go.

    Only a whole small file has fewer than ``PIECE_ROWS`` rows, so each piece has enough of them to
    settle what a column holds.
    """
    for source in [each for each in sources if not _is_empty_file(each)] or sources[:1]:
        name = source.name if isinstance(source, Query) else str(source.path)
        with explaining_lack_of_memory(name), blaming(name):
            for table in _read_source(source, kind):
                while not (whole or table.grid) and len(table) >= 2 * PIECE_ROWS:
                    yield table.cut_piece(PIECE_ROWS)
        yield table


def _is_empty_file(source: Source | Query) -> bool:
    return isinstance(source, Source) and source.path.is_file() and not source.path.stat().st_size


def _read_source(source: Source | Query, kind: Kind) -> Growing:
    # Each engine is imported only for a query that needs it.
    if isinstance(source, Source):
        with open_source(source, kind) as opened:
            yield from _read_content(opened, kind)
    elif source.database is None:
        from sparsefed.data.reading.query.files import query_files

        yield from query_files(source, kind)
    else:
        from sparsefed.data.reading.query.database import query_database

        yield from query_database(source, kind)


def _read_content(opened: Opened, kind: Kind) -> Iterable[Table]:
    head = opened.head()
    if opened.zipped:
        return [(read_workbook if opened.zipped == "xlsx" else read_npz)(opened, kind)]
    if head.startswith(b"MATLAB 5.0 MAT-file"):
        return [read_matlab(opened, kind)]
    if head.startswith(b"PAR1\x15"):
        return read_parquet(opened, kind)
    if opened.source and opened.source.member_required and not head.startswith(b"MATLAB"):
        raise FileError(
            f"{opened.name} is a single file, not a folder or an archive that could hold "
            f"{opened.source.members[0]}. Check data.dir."
        )
    encoding = unicode_encoding(head)
    start = head.decode(encoding, "ignore").encode() if encoding else head
    start = start.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
    for magic, read in _READERS.items():
        if re.match(magic, head) or re.match(magic, start):
            return [read(opened, kind)]
    if array := ARRAY_START.match(start):
        return _read_array(opened, kind, has_records=array[1] == b"{")
    for magic, what in _NOT_READ.items():
        if re.match(magic, head) or re.match(magic, start):
            raise FileError(f"{opened.name} is {what}.")
    if not encoding and len(_CONTROL.findall(head)) > max(_MOST_CONTROL_SHARE * len(head), 2):
        raise FileError(
            f"{opened.name} is a binary file of an unknown kind. Give a text table, Parquet, "
            "xlsx, .npz or MATLAB file."
        )
    return _read_text(opened, kind)


def _read_array(opened: Opened, kind: Kind, has_records: bool) -> Growing:
    if not has_records:
        raise EmptyFileError.of(opened.name, kind.noun)
    blocks = record_blocks(opened)
    first = next(blocks)
    return read_records(Table(opened.name, "record"), first[1], chain([first], blocks), kind)


def _read_text(opened: Opened, kind: Kind) -> Iterable[Table]:
    name, more = opened.name, read_blocks(opened)
    # Two blocks, since a last line without a line end comes as a block of its own.
    first = b"".join(block for _, block in islice(more, 2))
    blocks = chain([(1, first)], more)
    if holds_records(first):
        return read_records(Table(name), first, blocks, kind)
    if _PAJEK.match(first):
        return [edge_table(Table(name), pajek_edges(name, blocks), kind)]
    if "friend" in kind.ids and (pattern := edge_pattern(first)):
        return [edge_table(Table(name), edge_lists.networkx_edges(name, blocks, pattern), kind)]
    if "friend" in kind.ids and kind.format == "auto" and _is_lgl(first[: 2**16]):
        raise FileError(
            f"{name} looks like an LGL graph. Save the links as GraphML or NCOL, or set "
            "data.link_format=table if the lines with # are comments."
        )
    if holds_adjacency(name, first, kind):
        return read_adjacency(name, first, blocks, kind)
    return read_delimited(name, first, more, kind)


def _is_lgl(start: bytes) -> bool:
    """Whether this is igraph's LGL, where ``# ann`` is no comment but heads a list of friends."""
    users = set(re.findall(rb"(?m)^# (\S+)$", start))
    friends = set(re.findall(rb"(?m)^([^#\s,;]+)(?: [-+.\de]+)?$", start))
    return bool(re.match(rb"# \S+\n[^#]", start) and users & friends)
