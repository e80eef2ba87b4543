"""Graph files, read by networkx: GraphML, GEXF, GML and its multi-line adjacency lists."""

import io
import logging
import re
import warnings
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from sparsefed.config.yaml_text import unicode_encoding
from sparsefed.data.reading.roles import Kind
from sparsefed.data.reading.streams import Opened
from sparsefed.data.reading.table import Table, shown
from sparsefed.data.reading.text.edge_lists import edge_table
from sparsefed.data.reading.text.lines import whole_text
from sparsefed.errors import DataError

log = logging.getLogger(__name__)

_GEXF = "{http://www.gexf.net/1.2draft}"
_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[^\s"\[\]]+')
_GML_WORDS = {"nan": "NAN", "na": "NAN", "inf": "INF", "+inf": "INF", "-inf": "-INF"}


def read_graph(form: str, opened: Opened, kind: Kind) -> Table:
    """Read a graph's edges as links. An undirected edge is one link, as in a list of edges."""
    import networkx as nx

    content = _xml(opened) if form in ("GraphML", "GEXF") else whole_text(opened)
    with opened.blamed_as(form), warnings.catch_warnings(action="ignore"):
        if form == "GML":
            graph = nx.parse_gml(_plain_gml(content), label=None)
        elif form == "multi-line adjacency":
            graph = nx.read_multiline_adjlist(io.BytesIO(content), create_using=nx.MultiDiGraph)
        else:
            _refuse_entities(opened.name, content)
            is_gexf = form == "GEXF"
            file = io.BytesIO(_plain_gexf(content) if is_gexf else content)
            graph = nx.read_gexf(file) if is_gexf else nx.read_graphml(file)
    ids, default = _ids(opened.name, graph, form, kind), graph.graph.get("edge_default", {})
    edges = (
        (number, ids[user], ids[friend], {**default, **attributes})
        for number, (user, friend, attributes) in enumerate(graph.edges(data=True), 1)
    )
    return edge_table(Table(opened.name, "edge"), edges, kind)


def _xml(opened: Opened) -> bytes:
    """The XML's bytes. UTF-16 loses its declaration, which editors leave saying UTF-8."""
    if unicode_encoding(opened.head()):
        return re.sub(rb"\A\s*<\?xml.*?\?>", b"", whole_text(opened))
    return opened.seekable().read().lstrip()


def _refuse_entities(name: str, content: bytes) -> None:
    """Refuse XML that declares entities: they can grow without bound, or pull in other files."""

    def refuse(*_: Any) -> None:
        raise DataError(f"{name} declares XML entities, which are never expanded. Export it again.")

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.Parse(content, True)


def _plain_gexf(content: bytes) -> bytes:
    """GEXF in the one namespace that networkx expects, and directed if any edge is."""
    root = ElementTree.fromstring(content)
    for element in root.iter():
        element.tag = _GEXF + element.tag.rpartition("}")[2]
    for graph in root.iter(f"{_GEXF}graph"):
        for edge in graph.iter(f"{_GEXF}edge"):
            if edge.get("type") != "mutual" and edge.attrib.pop("type", None) == "directed":
                graph.set("defaultedgetype", "directed")
    return bytes(ElementTree.tostring(root))


def _plain_gml(content: bytes) -> str:
    """GML within networkx's grammar: in ASCII, with repeated edges allowed, and with a point in
    ``1e-05``, which it would read as 1. Bytes that are not UTF-8 are decoded with the ids."""

    def mended(match: re.Match[str]) -> str:
        token = match[0]
        if token[0] in '"#':
            return token
        if not token.isascii():
            return f'"{token}"'
        return _GML_WORDS.get(token.lower()) or re.sub(r"^([-+]?\d+)(?=[eE])", r"\1.0", token)

    text = _GML_TOKEN.sub(mended, content.decode(errors="surrogateescape"))
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _ids(name: str, graph: Any, form: str, kind: Kind) -> dict[Any, str]:
    """Each node's user id: its own id, or its name where the writer only numbered the nodes.

    GML's writers and igraph do that. ``data.link_columns`` can name the attribute with the ids.
    """
    own = {node: str(node) for node in graph}
    named = {"id": own}
    for key in ("name", "label", *filter(None, [kind.columns.get("user")])):
        texts = {node: str(text) for node, text in graph.nodes(data=key) if text is not None}
        if len(set(texts.values())) == len(own):
            named[str(key)] = texts
    if isinstance(wanted := kind.columns.get("user"), str):
        if wanted in named:
            return named[wanted]
        raise DataError(
            f"{name}: not every node has a {wanted} of its own. Check data.link_columns."
        )
    key = next((key for key in ("name", "label") if key in named), "id")
    if form == "GML" or all(re.fullmatch(r"n\d+", id_) for id_ in own.values()):
        if key == "id" and any({"name", "label"} & set(data) for data in graph.nodes.values()):
            log.warning("%s: not every node has a name of its own, so their ids are used.", name)
        return named[key]
    if named[key] != own:
        log.warning(
            "%s: the nodes' ids are used, such as '%s'. To use their %ss, set "
            "data.link_columns={user: %s}.",
            *(name, shown(next(iter(own.values()))), key, key),
        )
    return own
