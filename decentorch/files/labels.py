"""Find the labels, and turn them into targets."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from os.path import commonprefix
from typing import Any

import numpy as np

from decentorch.errors import InputError
from decentorch.files.cells import is_missing, is_number, number
from decentorch.files.source import Source

_USUAL_NAMES = {"label", "labels", "class", "target", "y", "outcome"}


def column_of(source: Source, flag: str, given: str | int, width: int, names: list[str] | None) -> int:
    """The position from 0 of the column that a flag names or counts."""
    wanted = str(given).strip()
    counted = int(wanted) if re.fullmatch(r"[-+]?\d+", wanted) else 0
    found = {counted - 1 if counted > 0 else width + counted} if 0 < abs(counted) <= width else set()
    if names and isinstance(given, str):
        exact = {j for j, name in enumerate(names) if name == wanted}
        found |= exact or {j for j, name in enumerate(names) if _plain(name) == _plain(wanted)}
    if len(found) > 1:
        options = " or ".join(f"{flag} {j - width} for column {j + 1}" for j in sorted(found))
        raise source.error(f"{flag} {wanted} fits more than one column. Count from the end: {options}.")
    if not found:
        named = f" or a name: {', '.join(names[:30])}" if names else " (the columns have no names)"
        hint = " If the names look wrong, pass --encoding." if source.guessed else ""
        raise source.error(f"there is no column {given!r}. Give {flag} a number from 1 to {width}{named}.{hint}")
    return found.pop()


def label_column(source: Source, label: str | int | None, width: int, names: list[str] | None = None) -> int:
    """The same for the labels, which are in the last column by default."""
    column = column_of(source, "--label", -1 if label is None else label, width, names)
    likely = [name for name in names or () if _plain(name) in _USUAL_NAMES]
    if label is None and names and likely and names[column] not in likely:
        source.warn(
            f"the last column, {names[column]!r}, is predicted, and the one named {likely[0]!r} is a feature. "
            "Name the right one by --label."
        )
    return column


def _plain(name: str) -> str:
    return name.lstrip("#% ").casefold()


@dataclass
class Labels:
    """Each sample's label as it is spelled, its line if the file is text, and what to call their place."""

    source: Source
    cells: list[str]
    lines: list[int] | None = None
    mark: str = "."
    certain: bool = False
    name: str = "the first value of each line"

    def kept(self, wanted: Sequence[Any] | None, *, drops_gaps: bool) -> np.ndarray:
        """A mask of the samples that have a label, and one of the wanted classes if any are named."""
        spellings = dict.fromkeys(self.cells)
        named = {*map(str, wanted or ()), *["-"] * ("+" in spellings)}
        gaps = [cell for cell in spellings if is_missing(cell) and cell not in named]
        if gaps and not (drops_gaps or wanted):
            problem = f"the label {gaps[0]!r} is a missing value. Fill it in, or pass --missing drop."
            raise self.error(self.cells.index(gaps[0]), problem)
        keys = {cell: self._key(cell) for cell in spellings if cell not in gaps}
        for each in wanted or ():
            if self._key(str(each)) not in keys.values():
                found = ", ".join(map(repr, list(keys)[:20]))
                raise self.source.error(f"{self.name} has no class {each!r}. Choose --classes from: {found}.")
        chosen = {self._key(str(each)) for each in wanted or keys}
        return np.array([keys.get(cell) in chosen for cell in self.cells])

    def numbers(self, kept: np.ndarray, hint: str = "") -> np.ndarray:
        """The kept labels as real numbers."""
        cells, values = self._of(kept), {}
        for cell in dict.fromkeys(cells):
            try:
                values[cell] = number(cell, self.mark, certain=self.certain)
            except ValueError as error:
                raise self.error(self.cells.index(cell), f"the label {error}{hint}") from None
        return np.array([values[cell] for cell in cells])

    def classes(self, kept: np.ndarray, wanted: Sequence[Any] | None) -> tuple[np.ndarray, list[str]]:
        """Each kept sample's class from 0, and the classes: as they are wanted, or by number or by spelling."""
        cells = self._of(kept)
        keys = {cell: self._key(cell) for cell in dict.fromkeys(cells)}
        spelled, counts = {key: cell for cell, key in reversed(keys.items())}, Counter(keys[cell] for cell in cells)
        words = [cell for cell, key in keys.items() if isinstance(key, str)]
        if not wanted and 0 < 2 * sum(counts[keys[cell]] for cell in words) < len(cells) and len(counts) > 2:
            self.numbers(kept, " To take it for a class, name all by --classes.")
        order = list(dict.fromkeys(self._key(str(each)) for each in wanted or ())) or sorted(counts, key=_rank)
        self._require_classes({spelled[key]: counts[key] for key in order if key in counts}, order, bool(wanted))
        place = {key: index for index, key in enumerate(order)}
        return np.array([place[keys[cell]] for cell in cells]), [spelled[key] for key in order]

    def error(self, sample: int, message: str) -> InputError:
        """An error at a sample's line or row."""
        if self.lines:
            return self.source.error(message, self.lines[sample])
        return self.source.error(f"in row {sample + 1}, {message}")

    def _require_classes(self, counts: dict[str, int], order: list[Any], named: bool) -> None:
        rarest = min(reversed(counts), key=counts.__getitem__)
        fractions = any(isinstance(key, float) and not key.is_integer() for key in order)
        many = 2 * len(counts) > sum(counts.values()) or (fractions and len(counts) > 10)
        if len(counts) < max(2, len(order)) or (len(counts) > 2 and many and not named):
            found = ", ".join(f"{cell!r} ({count}x)" for cell, count in list(counts.items())[:5])
            raise self.error(
                self.cells.index(rarest),
                f"two classes or a few are needed, and {self.name} has {len(counts)} values: {found}. Choose "
                "another column by --label, or pass --loss squares to compare for regression.",
            )
        if len(counts) > 2 and counts[rarest] == 1:
            self.source.warn(f"the class {rarest!r} has one sample. If it is a slip, name the others by --classes.")
        if len(order) == 2 and self.source.guessed and not named and all(isinstance(key, str) for key in order):
            low, high = order
            deciding = len(commonprefix(order)) + 1
            if not (low[:deciding] + high[:deciding]).isascii():
                problem = f"the order of {low!r} and {high!r} depends on the code page. Name it by --encoding."
                raise self.error(0, problem)

    def _of(self, kept: np.ndarray) -> list[str]:
        return [cell for cell, keep in zip(self.cells, kept.tolist(), strict=True) if keep]

    def _key(self, cell: str) -> float | str:
        try:
            return number(cell, self.mark, certain=self.certain) if is_number(cell) else cell.strip().casefold()
        except ValueError as error:
            raise self.error(self.cells.index(cell) if cell in self.cells else 0, f"the label {error}") from None


def _rank(key: Any) -> tuple[bool, Any]:
    return isinstance(key, str), key
