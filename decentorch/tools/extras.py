"""Optional dependencies."""

import importlib.util


def missing(extra: str, *packages: str) -> str | None:
    """If one of the packages is absent, which, and how to get it."""
    absent = [name for name in packages if not importlib.util.find_spec(name)]
    return f"needs {absent[0]}. From decentorch's checkout, run: pip install '.[{extra}]'" if absent else None
