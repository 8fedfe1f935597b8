"""Read a graph from an edge list, an adjacency matrix or GraphML."""

import os
import re
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from decentorch.errors import lookup
from decentorch.files.arrays import load_arrays, matrix
from decentorch.files.layouts import Node, edge_list, is_matrix, node, text_matrix
from decentorch.files.source import Line, Source
from decentorch.files.table import Table

EDGE_BYTES = 600  # for the dictionaries that networkx keeps
ATTRIBUTES = re.compile(r"[\s,;]\{.*\}\s*$")  # as networkx writes them after an edge


def read_graph(
    path: str | os.PathLike[str],
    *,
    directed: bool | None = None,
    encoding: str | None = None,
    layout: str | None = None,
) -> nx.Graph:
    """Read a graph without its weights and self-loops. Integer labels come back as ints.

    The edge (u, v), like a non-zero entry in row u and column v, means that u sends to v.

    Args:
        directed: False makes every edge go both ways. By default GraphML is as it declares, a matrix is
            undirected if it is symmetric, and an edge list is directed and must be strongly connected.
        encoding: The encoding of text without a byte-order mark.
        layout: "edges" or "matrix", for a file that could be both.

    Raises:
        InputError: If the file is damaged, ambiguous or too large for the memory.
    """
    as_matrix = None if layout is None else lookup("--graph-layout", layout, {"edges": False, "matrix": True})
    source = Source(path, encoding)
    if source.holds_arrays:
        graph = _from_array(source, as_matrix, directed)
    elif re.match(r"\s*<(\?xml|!|graphml)", text := source.text()):
        graph = _from_graphml(source, text)
    else:
        lines = [Line(number, ATTRIBUTES.sub("", line)) for number, line in source.lines(text)]
        table = Table(source, lines)
        source.require(len(lines) * (200 + 70 * table.width))
        if as_matrix or as_matrix is None and is_matrix(table):
            graph = _from_matrix(source, *text_matrix(table))
        else:
            graph = _from_edges(source, edge_list(table, certain=layout is not None), directed)
    if not graph:
        raise source.error("the graph has no nodes. Check that it was saved in full.")
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return graph if directed is None else nx.DiGraph(graph) if directed else nx.Graph(graph)


def _build(source: Source, nodes: Iterable[Node], edges: Iterable[Sequence[Node]], count: int) -> nx.DiGraph:
    source.require(2 * EDGE_BYTES * count)  # a change of direction makes a copy
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edges)
    return graph


def _from_edges(source: Source, edges: Sequence[Sequence[Node]], directed: bool | None) -> nx.DiGraph:
    graph = _build(source, [], edges, len(edges))
    if directed is None and edges and not nx.is_strongly_connected(graph):
        root = edges[0][0]
        unreached = set(graph) - nx.descendants(graph, root) - {root}
        cut_off = min(unreached or set(graph) - nx.ancestors(graph, root) - {root})
        raise source.error(
            f"read as directed, node {cut_off!r} {'never hears from' if unreached else 'cannot reach'} node "
            f"{root!r}. Pass --undirected if each edge goes both ways, or add the missing edges."
        )
    return graph


def _from_matrix(source: Source, nodes: Sequence[Node], links: np.ndarray) -> nx.Graph:
    edges = ((nodes[u], nodes[v]) for u, row in enumerate(links) for v in np.flatnonzero(row).tolist())
    graph = _build(source, nodes, edges, int(links.sum()))
    return nx.Graph(graph) if np.array_equal(links, links.T) else graph


def _from_array(source: Source, as_matrix: bool | None, directed: bool | None) -> nx.Graph:
    arrays = load_arrays(source)
    if len(arrays) > 1:
        raise source.error(f"it holds the arrays {', '.join(arrays)}. Save one dense adjacency matrix.")
    array = matrix(source, *arrays.values())
    rows, width = array.shape
    if rows == width and as_matrix is not False:
        return _from_matrix(source, range(rows), array != 0)
    if width == 2 and not as_matrix and (array == array.round()).all():
        return _from_edges(source, array.astype(int).tolist(), directed)
    raise source.error(f"the array has shape {array.shape}. Save a square matrix, or two columns of nodes.")


def _from_graphml(source: Source, text: str) -> nx.Graph:
    source.require(20 * len(text))
    if len(re.findall(r"<graph[\s>]", re.sub(r"(?s)<!--.*?-->", "", text))) > 1:
        raise source.error("it holds several graphs, or nested ones. Save a single flat graph.")
    try:
        # Space above the declaration is moved below it, where XML allows it and line numbers stay right.
        parsed = nx.parse_graphml(re.sub(r"^(\s+)(<\?xml.*?\?>)", r"\2\1", text))
    except (ParseError, nx.NetworkXError, ValueError, KeyError) as error:
        raise source.error(f"this is not valid GraphML ({error}). Correct it, or export it again.") from None
    names = {name: node(name.strip()) for name in parsed}
    edges = ((names[u], names[v]) for u, v in parsed.edges())
    graph = _build(source, names.values(), edges, parsed.number_of_edges())
    return graph if parsed.is_directed() else nx.Graph(graph)
