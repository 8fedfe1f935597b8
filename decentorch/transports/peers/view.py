"""Who is in the job, in a form that merges: whatever the order in which news arrives, all end with the same view."""

import enum
import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any


class State(enum.IntEnum):
    """What is known of one incarnation of a process. A later state overrules an earlier one."""

    ALIVE = 0
    SILENT = 1
    DEAD = 2
    STRANGER = 3
    WAITING = 4
    EXITED = 5
    FINISHED = 6


@dataclass(frozen=True)
class View:
    """Anyone may declare an incarnation gone. Only its process can come back, with a higher number.

    Attributes:
        entries: Each rank's incarnation and state. Incarnation 0 has not been seen yet.
        round: Raised to call a meeting when the entries are those of the last one.
        reports: What the ranks have brought to the meeting of this very view.
    """

    entries: tuple[tuple[int, int], ...]
    round: int = 0
    reports: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def first(cls, size: int) -> "View":
        """The view of a process that has heard from nobody."""
        return cls(((0, State.ALIVE),) * size)

    @classmethod
    def parse(cls, text: str) -> "View":
        """The view whose ``text`` this is."""
        entries, number, reports = json.loads(text)
        return cls(
            tuple((int(incarnation), State(state)) for incarnation, state in entries), int(number), dict(reports)
        )

    @cached_property
    def text(self) -> str:
        """The form in which it travels."""
        return json.dumps([self.entries, self.round, sorted(self.reports.items())])

    @cached_property
    def name(self) -> str:
        """What its meeting is called."""
        return digest([self.entries, self.round])

    @cached_property
    def version(self) -> str:
        """Differs between two views if either has something to tell the other."""
        return digest([self.name, sorted(self.reports)])

    @cached_property
    def gone(self) -> frozenset[int]:
        """The ranks that are not alive."""
        return frozenset(rank for rank, (_, state) in enumerate(self.entries) if state != State.ALIVE)

    def merged(self, other: "View") -> "View":
        """All that either knows."""
        entries = tuple(max(pair) for pair in zip(self.entries, other.entries, strict=True))
        both = View(entries, max(self.round, other.round))
        reports = {
            rank: each for view in (other, self) if view.name == both.name for rank, each in view.reports.items()
        }
        return replace(both, reports=reports)

    def stating(self, rank: int, incarnation: int, state: State) -> "View":
        """With one more piece of news."""
        entries = (*self.entries[:rank], (incarnation, state), *self.entries[rank + 1 :])
        return self.merged(View(entries, self.round))


def digest(value: Any) -> str:
    """A short name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
