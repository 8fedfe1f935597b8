"""Samples in a text table: its header, its label column and its numbers."""

import re
from contextlib import suppress

import numpy as np

from decentorch.files.cells import EITHER, decimal_mark, is_count, is_number, number
from decentorch.files.labels import Labels, label_column
from decentorch.files.table import Table

INDEX = re.compile(r"|unnamed: 0|index|id", re.IGNORECASE)


def read_columns(
    table: Table, label: str | int | None, decimal: str | None, header: bool | None
) -> tuple[np.ndarray, Labels]:
    source = table.source
    names = _take_header(table, header)
    if not table.lines or not table.numeric:
        line = table.lines[-1] if table.lines else None
        found = f"{line.text[:60]!r} is no row of numbers" if line else "there is only a header"
        raise source.error(f"{found}. Give a table with a row for each sample.", line and line.number)
    target = label_column(source, label, table.width, names)
    columns = [j for j in range(table.width) if j != target]
    if target != 0 and _has_index(table, names, header):
        columns.remove(0)
    mark = decimal or _decimal_mark(table)
    source.require(9 * len(table.lines) * table.width)
    features = np.empty((len(table.lines), len(columns)))
    labels = Labels(source, [], [line.number for line in table.lines], mark, certain=bool(decimal))
    for values, row in zip(features, table, strict=True):
        labels.cells.append(row.cells[target])
        cells = [row.cells[j] for j in columns]
        with suppress(ValueError):  # plain numbers take the quick way
            plain = cells if mark == "." else [c.replace(".", "?").replace(",", ".") for c in cells]
            values[:] = list(map(float, plain))
            if np.isfinite(values).all():
                continue
        for k, j in enumerate(columns):
            try:
                values[k] = number(row.cells[j], mark, certain=bool(decimal))
            except ValueError as error:
                hint = "" if j in table.numeric else " If this column holds the labels, name it by --label."
                column = repr(names[j]) if names else j + 1
                raise source.error(f"in column {column}, {error}{hint}", row.line) from None
    return features, labels


def _take_header(table: Table, header: bool | None) -> list[str] | None:
    """The names of the columns, if any. Afterwards the table holds data only."""
    above, first = table.above, table.split(table.lines[0])
    if above and len(above.cells) == table.width:
        if header is False:
            raise table.source.error(f"{above} is not data. Correct it, or leave out --no-header.", above.line)
        if header or table.is_header(above):
            return above.cells
        problem = "mixes words and numbers. Pass --header if it is a header or a title, or else correct it."
        raise table.source.error(f"{above} {problem}", above.line)
    if above and len(above.cells) > 1 and (header or header is None and table.separator != " "):
        raise table.source.error(
            f"{above} has {len(above.cells)} names for {table.width} columns. Name every column and quote "
            "values that hold the separator, or pass --no-header if the line is a title.",
            above.line,
        )
    if len(first.cells) != table.width:
        return None
    if header is None:
        numbers = [cell for cell in first.cells if is_number(cell)]
        counts = len(numbers) > 1 + (not first.cells[0]) and is_count(numbers)  # names as pandas gives them
        header = counts and not first.cells[0]
        if counts and not header and (len(numbers) > 2 or not _is_whole(table, 0)):
            problem = "may be column names or a sample. Pass --header or --no-header."
            raise table.source.error(f"{first} {problem}", first.line)
    if not header:
        return None
    del table.lines[0]
    return first.cells


def _is_whole(table: Table, column: int) -> bool:
    """Whether the top of the column is free of fractions."""
    cells = (cell for line in table.lines[:100] for cell in table.split(line).cells[column : column + 1])
    return not any(is_number(cell) and re.search("[.,]", cell) for cell in cells)


def _has_index(table: Table, names: list[str] | None, header: bool | None) -> bool:
    """Whether the first column only names the rows."""
    if names:
        return bool(INDEX.fullmatch(names[0])) and _is_whole(table, 0)
    top = [cell for line in table.lines[:100] for cell in table.split(line).cells[:1]]
    if header is None and table.width > 2 and len(top) > 3 and is_count(top):
        raise table.source.error(
            f"the first column counts {', '.join(top[:3])}, ... and may be row numbers. Remove it, or pass "
            "--no-header to keep it as a feature.",
            table.lines[0].number,
        )
    return False


def _decimal_mark(table: Table) -> str:
    """The mark of the first number that shows one beyond doubt."""
    doubt = None
    for line in table.lines:
        if table.separator == "," and '"' not in line.text or not re.search("[.,]", line.text):
            continue
        for cell in table.split(line).cells:
            if mark := decimal_mark(cell):
                return mark
            if not doubt and EITHER.fullmatch(cell) and ("," in cell or table.separator in ";\t"):
                problem = "may be a fraction or a thousand. Pass --decimal . or --decimal ,"
                doubt = table.source.error(f"{cell!r} {problem}", line.number)
    if doubt:
        raise doubt
    return "."
