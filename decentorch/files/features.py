"""Turn a table's columns into features: leave out IDs, encode categories, and deal with missing values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from decentorch.files.cells import is_missing, is_number, is_word, number
from decentorch.files.labels import Labels, column_of

INDEX = re.compile(r"|unnamed: 0|index|id|rownames|__index_level_0__", re.IGNORECASE)
_ID = re.compile(r"(?i:^(id|uuid)($|[\W_])|[\W_](id|uuid)$|^unnamed: \d)|[a-z]I[dD]$")
_NO_NUMBER = re.compile(r"none|nil|missing|unknown|#[\w/]+[!?]", re.IGNORECASE)  # among numbers, these are gaps too
_MONEY = re.compile(r"[-+(]?([$€£¥₹]|[A-Z]{3} ) ?-?[\d.,]+\)?|[-+]?[\d.,]+ ?([$€£¥₹%]|EUR|USD)")
_FEW = 20  # values, up to which a column that holds digits can be one of categories


@dataclass
class Grid:
    """A table as it was read.

    Attributes:
        numbers: ``[rows, columns]``, valid in the columns that are not in ``texts``.
        texts: The cells of each column that holds anything but finite numbers.
        target: The labels' column, if they are in the table.
    """

    numbers: np.ndarray
    texts: dict[int, list[str]] = field(default_factory=dict)
    names: list[str] | None = None
    target: int | None = None

    @classmethod
    def of(cls, numbers: np.ndarray, names: list[str] | None = None, target: int | None = None) -> "Grid":
        """From a matrix, in which NaN is a missing value."""
        gaps = np.flatnonzero(~np.isfinite(numbers).all(0)).tolist()
        return cls(numbers, {j: spelled(numbers[:, j].tolist()) for j in gaps}, names, target)

    def name(self, column: int) -> str:
        """What messages call a column."""
        return f"column {self.names[column]!r}" if self.names and self.names[column] else f"column {column + 1}"


def spelled(values: Sequence[Any]) -> list[str]:
    """Values as cells of text. Numbers keep all their digits."""
    texts = (each.decode(errors="backslashreplace") if isinstance(each, bytes) else each for each in values)
    return [
        "" if each is None else str(each).strip().removesuffix(".0" if isinstance(each, float) else "")
        for each in texts
    ]


class Encoder:
    """The features of the ``kept`` rows. ``run`` takes more rows out of that mask if gaps are to be dropped."""

    def __init__(self, grid: Grid, labels: Labels, kept: np.ndarray, missing: str | None) -> None:
        self.grid, self.labels, self.kept, self.missing, self.source = grid, labels, kept, missing, labels.source

    def run(self, ignore: Sequence[str | int], categorical: Sequence[str | int]) -> tuple[np.ndarray, list[str]]:
        """The matrix, and a name for each of its columns."""
        grid, notes = self.grid, self.source.notes
        ignored, forced = self._chosen("--ignore", ignore), self._chosen("--categorical", categorical)
        used, words = [], {}
        for j in sorted(set(range(grid.numbers.shape[1])) - {grid.target}):
            cells = grid.texts.get(j)
            if reason := "as asked" if j in ignored else None if j in forced else self._useless(j):
                notes.append(f"Left out {grid.name(j)}, {reason}.")
            elif j in forced or (cells and not self._parse(j, cells)):
                words[j] = cells or spelled(grid.numbers[:, j].tolist())
            else:
                used.append(j)
        self._fill_gaps([j for j in used if j in grid.texts], words)
        names = grid.names or [str(j + 1) for j in range(grid.numbers.shape[1])]
        kinds = {j: self._kinds(cells) for j, cells in words.items()}
        self.source.require(17 * self.kept.sum() * (len(used) + sum(len(each) for each, _ in kinds.values())))
        blocks, titles = [grid.numbers[np.ix_(self.kept, np.array(used, dtype=int))]], [names[j] for j in used]
        for j, (categories, codes) in kinds.items():
            blocks.append(codes[:, None] == np.arange(len(categories)))
            titles += [f"{names[j]}={each}" for each in categories]
        if kinds:
            listed = (
                f"{grid.name(j)} ({len(each)}{', one for gaps' * ('' in each)})" for j, (each, _) in kinds.items()
            )
            notes.append(f"Encoded one-hot, after the numbers: {', '.join(listed)}.")
        return np.hstack(blocks) if kinds else blocks[0], titles

    def _chosen(self, flag: str, given: Sequence[str | int]) -> set[int]:
        grid = self.grid
        columns = {column_of(self.source, flag, each, grid.numbers.shape[1], grid.names) for each in given}
        if grid.target in columns:
            raise self.source.error(f"{flag} names the labels' {self.labels.name}. Choose others by --label.")
        return columns

    def _useless(self, j: int) -> str | None:
        """Why a column says nothing of its sample, if that is certain. Where it is likely, warn."""
        grid, name = self.grid, self.grid.names[j] if self.grid.names else None
        named, first = name is not None and bool(_ID.search(name)), j == (grid.target == 0)
        if not (named or first or j in grid.texts):
            return None
        cells = [cell for cell in grid.texts.get(j) or spelled(grid.numbers[:, j].tolist()) if not is_missing(cell)]
        if not cells:
            return "which is empty"
        distinct = set(cells)
        unique, whole = len(distinct) >= 0.9 * len(cells), all(cell.lstrip("-").isdigit() for cell in distinct)
        fractions = not whole and all(map(is_number, distinct))
        if not fractions and ((named and unique and j <= 1) or (j == 0 and name is not None and INDEX.fullmatch(name))):
            return "an ID"
        if len(cells) >= 10 and 2 * len(distinct) > len(cells) and all(map(is_word, distinct)) and not _amounts(cells):
            return "text that is different in most rows"
        if whole and ((named and (unique or j <= 1)) or (first and unique and len(cells) >= 10)):
            self.source.warn(f"{grid.name(j)} looks like an ID, and is a feature. Pass --ignore {j + 1} to drop it.")
        return None

    def _parse(self, j: int, cells: list[str]) -> bool:
        """Put a column's numbers in the grid, with NaN for gaps. Return False if it holds categories."""
        counts, values, errors = Counter(cells), {}, {}
        digits = any(map(is_number, counts))
        for cell in counts:
            try:
                values[cell] = (
                    np.nan
                    if is_missing(cell) or (digits and _NO_NUMBER.fullmatch(cell))
                    else number(cell, self.labels.mark, certain=self.labels.certain)
                )
            except ValueError as error:
                errors[cell] = error
        if not errors:
            self.grid.numbers[:, j] = [values[cell] for cell in cells]
            return True
        numbers = [value for value in values.values() if not np.isnan(value)]
        repeats = len(counts) <= min(_FEW, len(cells) / 2)
        graded = (
            repeats and all(map(float.is_integer, numbers)) and sum(map(counts.__getitem__, errors)) > 0.1 * len(cells)
        )
        if not any(map(is_number, errors)) and (graded if numbers else not _amounts(cells)):  # such as 2, 4, more
            return False
        cell, reason = next(iter(errors.items()))
        advice = f"For the whole column there are --ignore {j + 1}, --categorical {j + 1} and --label {j + 1}."
        advice = (
            "If this row is the header, pass --header."
            if cell == cells[0] and counts[cell] == 1 and not self.grid.names
            else advice
        )
        raise self.labels.error(cells.index(cell), f"in {self.grid.name(j)}, {reason} {advice}")

    def _fill_gaps(self, columns: list[int], words: dict[int, list[str]]) -> None:
        grid, kept, notes = self.grid, self.kept, self.source.notes
        gaps = np.isnan(grid.numbers[:, columns]) & kept[:, None]
        if self.missing == "drop":
            before, blank = kept.sum(), [list(map(is_missing, cells)) for cells in words.values()]
            kept &= ~np.any([gaps.any(1), *blank], 0)
            if not kept.any():
                raise self.source.error("every row has a missing value. Pass --missing mean, or --ignore columns.")
            notes += [f"Dropped {before - kept.sum():,} of {before:,} rows for missing values."] * int(
                before > kept.sum()
            )
        elif gaps.any() and self.missing is None:
            row, place = np.argwhere(gaps)[0]
            raise self.labels.error(
                row,
                f"in {grid.name(columns[place])}, {grid.texts[columns[place]][row]!r} is a missing value "
                f"({gaps.any(1).sum():,} of {kept.sum():,} rows have one). Pass --missing drop or --missing mean.",
            )
        elif gaps.any():
            for j, own in zip(columns, gaps.T, strict=True):
                known = grid.numbers[kept & ~own, j]
                grid.numbers[own, j] = known.mean() if len(known) else 0
            notes.append(f"Put the column's mean for {gaps.sum():,} of the values, which were missing.")

    def _kinds(self, cells: list[str]) -> tuple[list[str], np.ndarray]:
        """The categories, of which a gap is one, and each kept row's."""
        own = ["" if is_missing(cell) else cell for cell, keep in zip(cells, self.kept, strict=True) if keep]
        places = {cell: place for place, cell in enumerate(sorted(set(own)))}
        return list(places), np.array([places[cell] for cell in own])


def _amounts(cells: list[str]) -> bool:
    """Whether these are prices, dates or the like, whose order one-hot features would lose."""
    distinct = set(cells)
    digits = sum(bool(re.match(r"\W*\d", cell)) for cell in distinct)
    money = sum(bool(_MONEY.fullmatch(cell)) for cell in distinct)
    return 2 * money > len(distinct) or 2 * digits > len(distinct) > min(_FEW, len(cells) / 2)
