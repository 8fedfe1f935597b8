"""Split lines of text into cells, and tell the table from the prose above it."""

import csv
import re
from collections.abc import Iterator
from itertools import takewhile
from statistics import multimode
from typing import NamedTuple

from decentorch.files.cells import is_number, is_word
from decentorch.files.source import Line, Source


class Row(NamedTuple):
    line: int
    cells: list[str]

    def __str__(self) -> str:
        return repr(" ".join(self.cells)[:60])


class Table:
    """Rows of equal width. ``above`` is the last row of prose over them: a header, a title or None."""

    def __init__(self, source: Source, lines: list[Line]) -> None:
        self.source, self.margin = source, 0
        declared = re.match(r'"?sep=(.)', lines[0].text)  # as spreadsheets write it
        lines = lines[1:] if declared and len(lines) > 1 else lines
        body = sample(lines)
        self.separator = declared[1] if declared else self._separator(body)
        self.margin = min(len(list(takewhile(lambda cell: not cell, self.split(x).cells))) for x in body)
        rows = [self.split(line).cells for line in reversed(body)]
        self.width = max(1, *multimode(map(len, rows)))
        rows = [row for row in rows if len(row) == self.width]
        self.numeric = [j for j in range(self.width) if 2 * sum(is_number(r[j]) for r in rows) >= len(rows)]
        self._values = {cell for row in rows if self._fits(row) for cell in row}
        prose = list(takewhile(self._is_prose, map(self.split, lines[:-1])))
        while len(prose) > 1 and self.is_header(prose[-2]) and any(map(is_number, prose[-1].cells)):
            prose.pop()  # under a header, this is a damaged row and not a title
        self.above = prose[-1] if prose else None
        self.lines = lines[len(prose) :]

    def __iter__(self) -> Iterator[Row]:
        for row in map(self.split, self.lines):
            if len(row.cells) != self.width:
                raise self.source.error(
                    f"{row} has {len(row.cells)} values where other rows have {self.width}. Fill in what is "
                    "missing, quote values that hold the separator, or start the line with # to skip it.",
                    row.line,
                )
            yield row

    def split(self, line: Line, separator: str | None = None) -> Row:
        """The trimmed cells of a line, without empty columns on either side."""
        separator = separator or self.separator
        text = " ".join(line.text.split()) if separator == " " else line.text
        try:
            quoted = csv.reader([text], delimiter=separator, skipinitialspace=True)
            cells = list(map(str.strip, next(quoted, []) if '"' in text else text.split(separator)))
        except csv.Error as error:
            raise self.source.error(f"{error}. Check the quotation marks.", line.number) from None
        while cells and not cells[-1]:
            cells.pop()
        return Row(line.number, cells if any(cells[: self.margin]) else cells[self.margin :])

    def is_header(self, row: Row) -> bool:
        """Whether the row has a cell for each column, and no number over a column of numbers."""
        return len(row.cells) == self.width and not any(is_number(row.cells[j]) for j in self.numeric)

    def _separator(self, body: list[Line]) -> str:
        def splits(separator: str) -> bool:
            return 2 * sum(len(self.split(line, separator).cells) > 1 for line in body) >= len(body)

        def numbers(separator: str) -> float:
            cells = [cell for line in body for cell in self.split(line, separator).cells[:100]]
            return sum(is_number(cell) or not cell for cell in cells) / max(len(cells), 1)

        # Commas and spaces also stand inside numbers and names, so they come last and compete.
        return next(filter(splits, ";\t|"), None) or max(filter(splits, ", "), key=numbers, default=",")

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) == self.width and all(is_number(cells[j]) for j in self.numeric)

    def _is_prose(self, row: Row) -> bool:
        words = [cell for cell in row.cells if is_word(cell)]
        new = [word for word in words if word not in self._values]
        if self._fits(row.cells) or len(row.cells) == self.width and new != words:
            return False
        return len(new) >= max(1, sum(map(is_number, row.cells)))


def sample(lines: list[Line]) -> list[Line]:
    """A few lines from the second half, which shows the format free of titles and headers."""
    return lines[len(lines) // 2 :: max(1, len(lines) // 40)]
