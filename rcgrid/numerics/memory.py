"""Refuse, before any work, what cannot fit in this process's memory or would never finish."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from rcgrid.errors import SpecificationError

_OVERRIDE = "RCGRID_MEMORY_GB"
_GIGABYTE = 10**9
_ROOT = Path("/")
# The file that holds a control group's limit, and the usual mount point, by file system.
_CGROUPS = {
    "cgroup2": ("memory.max", "/sys/fs/cgroup"),
    "cgroup": ("memory.limit_in_bytes", "/sys/fs/cgroup/memory"),
}
# Memory that a process has freed still counts as mapped, so some is always left for small arrays.
_LEAST_LEFT = 64 * 10**6

# A limit in bytes, and a clause that says what sets it, with a place for the amount.
type _Limit = tuple[float, str]


def machine_memory() -> float:
    """Bytes that this process may use: the least of its limits, unless the user has said."""
    return _tightest()[0]


def require_memory(n_numbers: int, what: str, instead: str) -> None:
    """Raise unless ``n_numbers`` floats fit in three quarters of the memory."""
    needed, memory = 8 * int(n_numbers), machine_memory()
    if 4 * needed > 3 * memory:
        size = f"about {_in_gigabytes(needed)}" if needed < 10**30 else "over 10^21 GB"
        limit = _tightest()[1].format(_in_gigabytes(memory))
        raise SpecificationError(
            f"{what} would need {size} of memory, and {limit}, of which one step may take three "
            "quarters. "
            + instead
            + f" To go ahead anyway, set the environment variable {_OVERRIDE} to the gigabytes to "
            "allow, or to inf."
        )


def require_at_most(count: int, most: int, what: str, instead: str) -> None:
    """Raise for a count that may fit in a large memory, but would run for days to no purpose."""
    if count > most and _override() is None:
        raise SpecificationError(
            f"{what} would take too long: the limit is {most:,}. "
            + instead
            + f" To go ahead anyway, set the environment variable {_OVERRIDE} to the gigabytes of "
            "memory to allow, or to inf."
        )


def _in_gigabytes(n_bytes: float) -> str:
    size = n_bytes / _GIGABYTE
    return f"{size:,.0f} GB" if size >= 10 else f"{size:.2g} GB"


def _override() -> float | None:
    text = os.environ.get(_OVERRIDE, "").strip()
    if not text:
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * _GIGABYTE
    raise SpecificationError(
        f"The environment variable {_OVERRIDE} is {text!r}. Set it to a positive number of "
        "gigabytes, such as 32, or to inf for no limit."
    )


def _tightest() -> _Limit:
    """Read afresh each time, since a running process can change its own limits."""
    if (given := _override()) is not None:
        return given, f"{_OVERRIDE} allows {{}}"
    limits = [*_process_limits(), *_group_limits()]
    if (physical := _physical()) > 0:
        return min([(physical, "this machine has {}"), *limits])
    return min(limits, default=(16 * _GIGABYTE, "this machine is assumed to have {}"))


def _physical() -> int:
    """The machine's memory in bytes, or 0 if it will not say."""
    with suppress(AttributeError, ValueError, OSError):
        if sys.platform == "win32":
            # MEMORYSTATUSEX is 64 bytes: its own size and the load in the first 8, then the total.
            status = (ctypes.c_uint64 * 8)(64)
            return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 0


def _process_limits() -> Iterator[_Limit]:
    """What ``ulimit`` leaves. It counts the libraries and stacks that are mapped already."""
    if sys.platform == "win32":
        return
    import resource

    for kind, flag, field in (
        (resource.RLIMIT_AS, "-v", "VmSize"),
        (resource.RLIMIT_DATA, "-d", "VmData"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY and limit > 0:
            used = re.search(rf"{field}:\s*(\d+) kB", _read("/proc/self/status"))
            left = max(limit - (1024 * int(used[1]) if used else 0), _LEAST_LEFT)
            yield left, f"ulimit {flag} leaves this process {{}}"


def _group_limits() -> Iterator[_Limit]:
    """The limits of this process's control group and of its ancestors, in cgroup v1 and v2."""
    own = dict.fromkeys(_CGROUPS, PurePosixPath("/"))
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(/.*)$", _read("/proc/self/cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for system, root, mount in _group_mounts():
        # A container may see only its own branch of the hierarchy, mounted as if it were the top.
        group = own[system].relative_to(root if own[system].is_relative_to(root) else "/")
        for level in (group, *group.parents):
            text = _read(f"{mount}/{level}/{_CGROUPS[system][0]}").strip()
            limit = int(text) if text.isdecimal() else math.inf
            if 0 < limit < 2**60:
                yield limit, "this process's control group (its container or job) allows {}"


def _group_mounts() -> set[tuple[str, str, str]]:
    """Each memory hierarchy's file system, the group at the top of its mount, and the mount."""
    mounts = {(system, "/", usual) for system, (_, usual) in _CGROUPS.items()}
    for line in _read("/proc/self/mountinfo").splitlines():
        if " - cgroup" in line:
            place, source = (part.split() for part in line.split(" - ", 1))
            if source[0] == "cgroup2" or "memory" in source[-1].split(","):
                mounts.add((source[0], place[3], place[4]))
    return mounts


def _read(path: str) -> str:
    try:
        return (_ROOT / path.lstrip("/")).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
