"""Samples in a text table: its header, its label column and its numbers."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np

from decentorch.files.cells import EITHER, decimal_mark, is_count, is_number, is_word, number
from decentorch.files.features import INDEX as INDEX
from decentorch.files.features import Grid
from decentorch.files.labels import Labels, label_column
from decentorch.files.table import Table


def read_columns(
    table: Table, label: str | int | None, decimal: str | None, header: bool | None, *, ignores: bool = False
) -> tuple[Grid, Labels]:
    """``ignores`` says that the caller has named the columns to leave out."""
    source, names = table.source, _take_header(table, header)
    if not table.lines or (len(table.lines) < 2 and not table.numeric):
        line = table.lines[-1] if table.lines else None
        found = f"{line.text[:60]!r} is no row of numbers" if line else "there is only a header"
        raise source.error(f"{found}. Give a table with a row for each sample.", line and line.number)
    target = label_column(source, label, table.width, names)
    if target != 0 and not (names or ignores) and header is None:
        _refuse_row_numbers(table)
    if 0 not in table.numeric and (hidden := [each for each in source.comments if table.fits(each)]):
        source.warn(
            f"{len(hidden)} of the rows, from line {hidden[0].number} on, start with # or % and are skipped as "
            "comments. If they are samples, put another column first."
        )
    mark = decimal or _decimal_mark(table)
    source.require(len(table.lines) * (17 * table.width + 70 * (table.width - len(table.numeric))))
    numbers, plain = _numbers(table, [j for j in table.numeric if j != target], mark, certain=bool(decimal))
    texts: dict[int, list[str]] = {j: [] for j in sorted(set(range(table.width)) - set(plain))}
    for row in table:
        for j, cells in texts.items():
            cells.append(row.cells[j])
    grid = Grid(numbers, texts, names, target)
    lines = [line.number for line in table.lines]
    return grid, Labels(source, texts.pop(target), lines, mark, bool(decimal), grid.name(target))


def _numbers(table: Table, columns: list[int], mark: str, *, certain: bool) -> tuple[np.ndarray, list[int]]:
    """The table's values, and those of the columns that hold nothing but finite numbers."""
    numbers = np.zeros((len(table.lines), table.width))
    for values, row in zip(numbers, table, strict=True):
        with suppress(ValueError):  # plain numbers take the quick way
            cells = [row.cells[j] for j in columns]
            values[columns] = list(map(float, cells if mark == "." else map(_with_point, cells)))
            if np.isfinite(values[columns]).all():
                continue
        for j in list(columns):
            try:
                values[j] = number(row.cells[j], mark, certain=certain)
            except ValueError:
                columns.remove(j)
    return numbers, columns


def _with_point(cell: str) -> str:
    return cell.replace(".", "?").replace(",", ".")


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
    numbers = [cell for cell in first.cells if is_number(cell)]
    counts = len(numbers) > 1 + (not first.cells[0]) and is_count(numbers)  # names as pandas gives them
    if header is not False and numbers and not counts and (names := _commented_names(table, bool(header))):
        return names
    if header is None:
        doubt = counts and first.cells[0] and (len(numbers) > 2 or not _is_whole(table, 0))
        header = counts and not first.cells[0]
        if not table.numeric and len(table.lines) > 1:
            new = _new_words(table)
            header, doubt = new == table.width, table.width / 2 <= new < table.width
        if doubt:
            problem = "may be column names or a sample. Pass --header or --no-header."
            raise table.source.error(f"{first} {problem}", first.line)
    if not header:
        return None
    del table.lines[0]
    return first.cells


def _commented_names(table: Table, certain: bool) -> list[str] | None:
    """A header that starts with # or %, as ``numpy.savetxt`` writes it, or as the name "# of visits" does."""
    comment = next((each for each in table.source.comments if each.number == table.lines[0].number - 1), None)
    if not comment or (table.separator == " " and not certain):
        return None
    names = [cell for cell in table.split(comment).cells if cell not in ("#", "%")]
    return names if len(names) == table.width and all(is_word(name.lstrip("#% ")) for name in names) else None


def _new_words(table: Table) -> int:
    """In how many columns the first row has a word that no other row has."""
    first, *others = table
    seen = Counter(j for row in others for j, cell in enumerate(row.cells) if cell == first.cells[j])
    return table.width - len(seen)


def _is_whole(table: Table, column: int) -> bool:
    """Whether the top of the column is free of fractions."""
    cells = (cell for line in table.lines[:100] for cell in table.split(line).cells[column : column + 1])
    return not any(is_number(cell) and re.search("[.,]", cell) for cell in cells)


def _refuse_row_numbers(table: Table) -> None:
    top = [cell for line in table.lines[:100] for cell in table.split(line).cells[:1]]
    if table.width > 2 and len(top) > 3 and is_count(top):
        raise table.source.error(
            f"the first column counts {', '.join(top[:3])}, ... and may be row numbers. Pass --ignore 1 to leave it "
            "out, or --no-header to keep it as a feature.",
            table.lines[0].number,
        )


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
