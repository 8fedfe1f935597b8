"""Refuse a job that cannot fit in memory before it starts."""

from pathlib import Path

import psutil

from decentorch.errors import InputError


def available() -> int:
    """Bytes that can still be allocated, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no such file, or "max"
        return free


def require(size: float, what: str, remedy: str) -> None:
    """Raise if ``what``, estimated at ``size`` bytes, exceeds the free memory."""
    if size > (free := available()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}"
        )
