import gzip
import io

import networkx as nx
import pytest

from sparsefed.errors import DataError
from tests.support.tables import links_in, sample

GRAPH = nx.DiGraph([("007", "zoë", {"weight": 2.5}), ("zoë", "007", {}), ("b", "007", {})])


def written(write, graph=GRAPH):
    buffer = io.BytesIO()
    write(graph, buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "write", [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_multiline_adjlist]
)
def test_graph_files(tmp_path, write):
    expected = {("007", "zoë", 2.5), ("zoë", "007", 1), ("b", "007", 1)}
    assert links_in(tmp_path, written(write)) == expected
    assert links_in(tmp_path, gzip.compress(written(write))) == expected


def test_nodes_that_igraph_numbered_go_by_their_names(tmp_path):
    graph = nx.Graph([("n0", "n1")])
    nx.set_node_attributes(graph, {"n0": "ann", "n1": "bob"}, "name")
    assert links_in(tmp_path, written(nx.write_graphml, graph)) == {("ann", "bob", 1)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_never_expanded(tmp_path, encoding):
    body = written(nx.write_graphml).decode().partition("\n")[2].replace("zoë", "&b;")
    entities = '<!DOCTYPE graphml [<!ENTITY a "ha"><!ENTITY b "&a;&a;">]>'
    with pytest.raises(DataError, match="declares XML entities"):
        links_in(tmp_path, (entities + body).encode(encoding))


def test_a_cut_graph_is_refused(tmp_path):
    with pytest.raises(DataError, match="damaged GraphML"):
        links_in(tmp_path, written(nx.write_graphml)[:-30])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("exponent.gml", {("ann", "bob", 0.00001), ("bob", "cy", 2.5)}),
        ("accent.gml", {("Zoë", "bob", 1)}),
        ("repeated-edge.gml", {("ann", "bob", 1)}),
        ("namespace.gexf", {("0", "1", 2), ("2", "1", 1)}),
    ],
)
def test_graphs_as_igraph_gephi_and_r_write_them(tmp_path, caplog, name, expected, encoding):
    assert links_in(tmp_path, sample(name).decode().encode(encoding)) == expected
    assert ("repeated links: 1" in caplog.text) == name.startswith("repeated")


def test_labels_that_are_not_the_ids_are_offered(tmp_path, caplog):
    links_in(tmp_path, sample("namespace.gexf"))
    assert "data.link_columns={user: label}" in caplog.text
    by_label = links_in(tmp_path, sample("namespace.gexf"), link_columns={"user": "label"})
    assert by_label == {("ann", "bob", 2), ("cy", "bob", 1)}


def test_mending_gml_leaves_its_texts_alone(tmp_path):
    text = sample("exponent.gml").replace(b"ann", b"1e5 # nan").replace(b"2.5", b"NaN")
    assert links_in(tmp_path, text) == {("1e5 # nan", "bob", 0.00001), ("bob", "cy", 1)}


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("# a\nb 2\nc 1\n# b\nc 3\n", "LGL"),
        ("/* Created by igraph */\ngraph {\n  0 -- 1;\n}\n", "Graphviz"),
        ("nodedef> name VARCHAR,label VARCHAR\na,Ann\n", "GDF"),
        ("c created by igraph\np max 2 1\na 1 2 1\n", "DIMACS"),
    ],
)
def test_other_graph_formats_are_not_taken_for_tables(tmp_path, text, form):
    with pytest.raises(DataError, match=form):
        links_in(tmp_path, text)
