"""Find the labels, and turn them into targets."""

import re
from collections import Counter
from dataclasses import dataclass
from os.path import commonprefix

import numpy as np

from decentorch.errors import InputError
from decentorch.files.cells import MISSING, is_number, number
from decentorch.files.source import Source


def label_column(source: Source, label: str | int | None, width: int, names: list[str] | None = None) -> int:
    """The position from 0 of the column that ``label`` names or counts."""
    wanted = "-1" if label is None else str(label).strip()
    counted = int(wanted) if re.fullmatch(r"[-+]?\d+", wanted) else 0
    found = {counted - 1 if counted > 0 else width + counted} if 0 < abs(counted) <= width else set()
    if names and isinstance(label, str):
        exact = {j for j, name in enumerate(names) if name == wanted}
        found |= exact or {j for j, name in enumerate(names) if name.casefold() == wanted.casefold()}
    if len(found) > 1:
        options = " or ".join(f"--label {j - width} for column {j + 1}" for j in sorted(found))
        raise source.error(f"--label {wanted} fits more than one column. Count from the end: {options}.")
    if not found:
        named = f" or a name: {', '.join(names[:30])}" if names else " (the columns have no names)"
        hint = " If the names look wrong, pass --encoding." if source.guessed else ""
        raise source.error(f"there is no column {label!r}. Give --label a number from 1 to {width}{named}.{hint}")
    return found.pop()


@dataclass
class Labels:
    """Each sample's label as it is spelled, and its line if the file is text."""

    source: Source
    cells: list[str]
    lines: list[int] | None = None
    mark: str = "."
    certain: bool = False

    def numbers(self, hint: str = "") -> np.ndarray:
        values = {}
        for cell in dict.fromkeys(self.cells):
            try:
                values[cell] = number(cell, self.mark, certain=self.certain)
            except ValueError as error:
                raise self._error(self.cells.index(cell), f"the label {error}{hint}") from None
        return np.array([values[cell] for cell in self.cells])

    def signs(self) -> np.ndarray:
        """-1 for the smaller number or the word that sorts first, and +1 for the other class."""
        spellings = dict.fromkeys(self.cells)
        if gaps := [cell for cell in spellings if cell.lower() in MISSING]:
            problem = f"the label {gaps[0]!r} is a missing value. Fill it in, or remove the row."
            raise self._error(self.cells.index(gaps[0]), problem)
        words = not any(map(is_number, spellings))
        keys = [cell.casefold() for cell in self.cells] if words else self.numbers().tolist()
        counts = Counter(keys).most_common()
        if len(counts) != 2:
            found = ", ".join(f"{self.cells[keys.index(key)]!r} ({count}x)" for key, count in counts[:5])
            raise self._error(
                keys.index(counts[:3][-1][0]),
                f"there must be two classes, and the labels have {len(counts)}: {found}. Correct them, "
                "choose others by --label, or pass --loss squares for regression.",
            )
        low, high = sorted(key for key, _ in counts)
        if words and self.source.guessed:
            deciding = len(commonprefix([low, high])) + 1
            if not (low[:deciding] + high[:deciding]).isascii():
                problem = f"the order of {low!r} and {high!r} depends on the code page. Name it by --encoding."
                raise self._error(0, problem)
        return np.array([1.0 if key == high else -1.0 for key in keys])

    def _error(self, sample: int, message: str) -> InputError:
        if self.lines:
            return self.source.error(message, self.lines[sample])
        return self.source.error(f"in row {sample + 1}, {message}")
