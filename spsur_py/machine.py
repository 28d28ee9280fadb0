"""How much memory and how many cores this process may use, in a container or a batch job too."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not tell


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The whole numbers in some files. 'max' and −1, which mean no limit, are left out."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdigit()]


def _field(path: Path, name: str) -> int | None:
    """The bytes on the line that starts with `name`, in one of the kernel's tables."""
    for words in map(str.split, _text(path).splitlines()):
        if len(words) > 1 and words[0].rstrip(":") == name:
            return int(words[1]) * (1024 if words[-1] == "kB" else 1)
    return None


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of our cgroup and of all above it, since a limit on any of them binds.

    Version 1 has a tree for each controller, and version 2 one tree, listed with no name.
    """
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            tree = ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            within = PurePosixPath(group.lstrip("/"))
            yield from (tree / part for part in (within, *within.parents))


def _group_memory() -> Iterator[tuple[int, int]]:
    """Each limit, and what is left of it. Cached files are given up on demand, so count as free."""
    for folder in _control_groups("memory"):
        for limit in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes"):
            used = sum(_numbers(folder / "memory.current", folder / "memory.usage_in_bytes"))
            table = folder / "memory.stat"
            cached = sum(
                _field(table, f"total_{name}") or _field(table, name) or 0
                for name in ("inactive_file", "active_file")
            )
            yield limit, limit - used + cached


class _WindowsMemory(ctypes.Structure):
    """MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total", ctypes.c_uint64),
        ("available", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 5),
    )


def _physical_memory() -> tuple[int, int]:
    """In all, and available."""
    if hasattr(ctypes, "windll"):
        status = _WindowsMemory(length=ctypes.sizeof(_WindowsMemory))
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
            return status.total, status.available
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return total, _field(ROOT / "proc/meminfo", "MemAvailable") or total


def _process_memory() -> Iterator[tuple[int, int]]:
    """The limits of `ulimit -v` and `ulimit -d`, which batch systems set, and what is left."""
    if sys.platform == "linux":
        import resource

        for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit, limit - (_field(ROOT / "proc/self/status", name) or 0)


def _limits() -> list[tuple[int, int]]:
    return [_physical_memory(), *_group_memory(), *_process_memory()]


def total_memory() -> int:
    """Bytes."""
    return min(limit for limit, _ in _limits())


def free_memory() -> int:
    """Bytes that could be taken now."""
    return max(0, min(left for _, left in _limits()))


def cores() -> int:
    """Those that we may run on, or fewer under a quota of processor time."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [count or 1]
    for folder in _control_groups("cpu"):
        quota = _numbers(*(folder / f"cpu.{n}" for n in ("max", "cfs_quota_us", "cfs_period_us")))
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(counts))
