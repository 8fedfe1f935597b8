"""Notice what the user, or a forward pass, changes on a module beside the values of its tensors."""

from typing import Any

from torch import nn

MISSING = object()
_TABLES = ("_parameters", "_buffers", "_modules")


class Watch:
    """The attributes, hooks and parts of a module and its submodules, as they were when last looked at."""

    def __init__(self, module: nn.Module) -> None:
        self.names, self.modules = zip(*module.named_modules(), strict=True)
        self._seen = [_snapshot(each) for each in self.modules]

    def changes(self) -> list[tuple[int, str, Any]]:
        """The index of the submodule, the name and the earlier value of all that has changed since."""
        found = []
        for index, (module, seen) in enumerate(zip(self.modules, self._seen, strict=True)):
            if not same(now := vars(module), seen):
                found += [
                    (index, name, seen.get(name, MISSING))
                    for name in now | seen
                    if not same(now.get(name, MISSING), seen.get(name, MISSING))
                ]
                self._seen[index] = _snapshot(module)
        return found

    def undo(self) -> list[str]:
        """Take back all changes, and return their names."""
        changes = self.changes()
        for index, name, before in changes:
            assign(self.modules[index], name, before, vars(self.modules[index]).get(name))
        self.changes()
        return [self.describe(index, name) for index, name, _ in changes]

    def restructured(self, index: int, name: str, before: Any) -> bool:
        """Whether a change added, removed or replaced a submodule, or added or removed a parameter."""
        now = vars(self.modules[index]).get(name, {})
        return name == "_modules" or (name == "_parameters" and _filled(now) != _filled(before))

    def describe(self, index: int, name: str) -> str:
        """An attribute's full name."""
        return f"{self.names[index]}.{name}".lstrip(".")


def assign(module: nn.Module, name: str, value: Any, before: Any) -> None:
    """Repeat a change on a module. Of a table, such as that of the hooks, only the entries that differ change."""
    attributes = vars(module)
    if value is MISSING:
        attributes.pop(name, None)
    elif isinstance(value, dict) and isinstance(before, dict) and name in attributes:
        for key in before.keys() - value.keys():
            attributes[name].pop(key, None)
        attributes[name].update({key: each for key, each in value.items() if before.get(key, MISSING) is not each})
    else:
        attributes[name] = value


def is_table(name: str) -> bool:
    """Whether this attribute is where a module keeps its tensors or its submodules."""
    return name in _TABLES


def same(first: Any, second: Any) -> bool:
    """Equality, where tensors that cannot answer it count as different."""
    try:
        return first is second or bool(first == second)
    except (RuntimeError, ValueError):
        return False


def _snapshot(module: nn.Module) -> dict[str, Any]:
    return {name: dict(value) if isinstance(value, dict) else value for name, value in vars(module).items()}


def _filled(table: dict[str, Any]) -> set[str]:
    return {key for key, value in table.items() if value is not None}
