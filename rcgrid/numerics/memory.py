"""Refuse, before allocating, what cannot fit in this machine's memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from rcgrid.errors import SpecificationError

_GIGABYTE = 10**9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_memory() -> int:
    """Bytes of physical memory, or the container's limit; 16 GB where neither can be read."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits, default=16 * _GIGABYTE)


def require_memory(n_numbers: int, what: str, instead: str) -> None:
    """Raise unless ``n_numbers`` floats fit in three quarters of the memory."""
    needed = 8 * int(n_numbers)
    if 4 * needed > 3 * machine_memory():
        size = f"about {needed // _GIGABYTE:,}" if needed < 10**30 else "over 10^21"
        raise SpecificationError(
            f"{what} would need {size} GB of memory, and this machine has "
            f"{machine_memory() / _GIGABYTE:.0f} GB. {instead}"
        )
