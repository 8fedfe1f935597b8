"""The two ways in which a text table holds a graph: as an edge list or as an adjacency matrix."""

import re
from collections import Counter

import numpy as np

from decentorch.files.cells import decimal_mark, is_count, is_number, is_word, number
from decentorch.files.table import Row, Table

Node = int | str

SENDER = re.compile(
    r"(node[ _]?)?(source|src|from|sender|start|tail)([ _]?(node|id))*|u|i|node[ _]?[1a]", re.IGNORECASE
)
RECEIVER = re.compile(
    r"(node[ _]?)?(target|dst|dest|destination|to|receiver|end|head)([ _]?(node|id))*|v|j|node[ _]?[2b]", re.IGNORECASE
)


def node(cell: str) -> Node:
    """The label as an int if it is a whole number, also when written as 3.0 or 3.000e+00."""
    if whole := re.fullmatch(r"([-+]?\d+)([.,]0{0,2})?", cell):
        return int(whole[1])
    if re.fullmatch(r"[-+]?\d+\.(\d+e\+\d+|0+)", cell) and float(cell).is_integer():
        return int(float(cell))
    return cell


def is_matrix(table: Table) -> bool:
    """Whether the table is a matrix and not an edge list. One that could be both is refused."""
    header = table.above or table.split(table.lines[0])
    if _ends(header):  # single letters such as u and v may also be the nodes of a matrix
        return table.width > 3 and all(len(cell) < 2 for cell in header.cells[1:]) and bool(_shape(table))
    if table.width > 3:
        return True
    if len(table.lines) > 4 or (shape := _shape(table)) is None or table.width - 1 not in table.numeric:
        return False
    # A small square is an edge list too, unless that would give it gaps, fractions, loops or repeats.
    pairs = [tuple(map(node, row.cells[:2])) for row in table]
    whole = all(isinstance(end, int) or is_word(end) for pair in pairs for end in pair)
    if not whole or len(set(pairs)) < len(pairs) or any(len(set(pair)) < 2 for pair in pairs):
        return True
    if table.width == 2 or not all(is_number(cell) for row in shape[2] for cell in row.cells):
        return False
    raise table.source.error(
        f"the rows from {next(iter(table))} on may be edges or a matrix. Pass --graph-layout edges or "
        "--graph-layout matrix.",
        table.lines[0].number,
    )


def text_matrix(table: Table) -> tuple[list[Node], np.ndarray]:
    """The nodes, and the entries."""
    if (shape := _shape(table)) is None:
        raise table.source.error(
            f"{len(table.lines)} rows of {table.width} values are no square matrix with the same nodes on "
            "both sides. Complete it, or pass --graph-layout edges or adjacency if it is a list.",
            table.lines[0].number,
        )
    senders, receivers, rows = shape
    links = np.empty((len(rows), len(rows)))
    values: dict[str, float] = {}
    for i, row in enumerate(rows):
        try:  # only weights below 1 are ever used, and those show their decimal mark
            for cell in set(row.cells).difference(values):
                fraction = re.fullmatch(r"(\d+)/([1-9]\d*)", cell)
                mark = decimal_mark(cell) or ("," if cell == "1,000" else ".")
                values[cell] = int(fraction[1]) / int(fraction[2]) if fraction else number(cell, mark, certain=True)
        except ValueError as error:
            raise table.source.error(f"in the matrix, {error}", row.line) from None
        links[i] = [values[cell] for cell in row.cells]
    column = {name: j for j, name in enumerate(receivers)}
    return senders, links[:, [column[name] for name in senders]]


def _shape(table: Table) -> tuple[list[Node], list[Node], list[Row]] | None:
    """The nodes down the side, the nodes along the top and the square of entries, if there is one."""
    rows, top = list(table), table.above.cells if table.above else []
    first, side = rows[0].cells, [row.cells[0] for row in rows]
    cornered = len(rows) == table.width > 2 and not is_number(first[0]) and set(first[1:]) == set(side[1:])
    if cornered or len(rows) == table.width + 1 > 3 and is_count(first):
        top, rows, side = first, rows[1:], side[1:]
    size = len(rows)
    if table.width == size + 1 and (len(top) == table.width or is_count(side) or all(map(is_word, side))):
        named = len(top) == table.width or set(top) == set(side)
        top, rows = top[-size:] if named else side, [Row(line, cells[1:]) for line, cells in rows]
    elif table.width == size:
        side = top = top if len(top) == size else [str(i) for i in range(size)]
    else:
        return None
    senders, receivers = list(map(node, side)), list(map(node, top))
    return (senders, receivers, rows) if set(senders) == set(receivers) and len(set(senders)) == size else None


def edge_list(table: Table, *, certain: bool) -> list[tuple[Node, Node]]:
    """The pairs of sender and receiver. ``certain`` says that the caller named the layout."""
    rows, above, error = list(table), table.above, table.source.error
    if table.width < 2:
        raise error(f"{rows[0]} is no edge. Write two nodes on each line.", rows[0].line)
    # Among named nodes, a header or a title shows by words that occur nowhere else.
    uses = Counter(cell for row in rows for cell in row.cells)
    strangers = [row for row in rows[:3] if all(is_word(cell) and uses[cell] == 1 for cell in row.cells[:2])]
    for i, row in enumerate(strangers):
        if row is rows[i] and _ends(row):
            above, rows = row, rows[i + 1 :]
            break
    u, v = _columns(table, above, rows)
    if above and len(above.cells) == table.width and is_number(above.cells[u]) != is_number(above.cells[v]):
        raise error(f"{above} is neither a header nor an edge. Correct it, or start it with #.", above.line)
    if above and max(u, v) >= table.width:
        raise error(f"{above} names more columns than the rows have. Correct it.", above.line)
    edges = [(node(row.cells[u]), node(row.cells[v])) for row in rows]
    numbered = 2 * sum(isinstance(end, int) for edge in edges for end in edge) >= 2 * len(edges)
    for row, edge in zip(rows, edges, strict=True):
        for end in edge:
            if isinstance(end, int) != numbered or isinstance(end, str) and not _is_name(end):
                raise error(f"{end!r} is no node. Use whole numbers for all nodes, or names for all.", row.line)
    others = {end for edge in edges[1:] for end in edge}
    if others and not certain:
        if table.width > 2 and others <= {0, 1} and edges not in ([(0, 1), (1, 0)], [(1, 0), (0, 1)]):
            problem = "look like a matrix that is not square. Complete it, or pass --graph-layout edges."
            raise error(f"the rows from {rows[0]} on {problem}", rows[0].line)
        third = [
            row.cells[2] for row in rows if table.width > 2 and (u, v) == (0, 1) and not (numbered or _ends(above))
        ]
        if any(map(is_word, third)) and (others.intersection(third) or 2 * len(set(edges)) < len(edges)):
            problem = "name more than two nodes. Quote names with spaces, or pass --graph-layout adjacency or edges."
            raise error(f"the rows from {rows[0]} on {problem}", rows[0].line)
        if not numbered and others.isdisjoint(edges[0]):
            raise error(
                f"{rows[0]} may be a heading or an edge. Start the line with # to skip it, or pass "
                "--graph-layout edges to keep it.",
                rows[0].line,
            )
    return edges


def _columns(table: Table, header: Row | None, rows: list[Row]) -> tuple[int, int]:
    """Those of the sender and the receiver. pandas and R put a column of row names first, which R gives no name."""
    firsts, names = [row.cells[0] for row in rows], header.cells if header else []
    unique = table.width > 2 and len(set(firsts)) == len(firsts)
    u, v = _ends(header) or (0, 1)
    if len(names) == table.width - 1 and unique and is_count(firsts) and table.lines[-1].text.startswith('"'):
        return u + 1, v + 1
    named = len(names) == table.width and re.fullmatch(r"(?i)|id|index|unnamed: 0|(edge|row)[ _]?(id)?", names[0])
    return (1, 2) if named and unique and not _ends(header) else (u, v)


def _is_name(cell: str) -> bool:
    """A piece of another format, such as an arrow or half a tuple, is none."""
    balanced = all(cell.count(left) == cell.count(right) for left, right in ("()", "[]", "{}"))
    return balanced and bool(re.search(r"\w", cell)) and not is_number(cell)


def _ends(header: Row | None) -> tuple[int, int] | None:
    """The columns of the sender and the receiver, if the header names them."""
    cells = header.cells if header else []
    found = [j for role in (SENDER, RECEIVER) for j, cell in enumerate(cells) if role.fullmatch(cell)]
    return (found[0], found[1]) if len(found) == 2 else None
