"""How much memory this process can still take."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from mrlr_torch.errors import InputError

# For cgroups v2 and v1: the controller's folder, and the names of the limit and of what is in use.
_CGROUPS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def available_memory() -> float:
    """Bytes left under the tightest of the machine, its containers and `ulimit`; infinite if unknown."""
    return max(0, min([_machine(), *_cgroups(), *_rlimits()]))


def format_bytes(count: float) -> str:
    """A size for people to read.

    >>> format_bytes(2.5e9)
    '2.5 GB'
    """
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def require_memory(needed: float, mend: str) -> None:
    """Refuse to read what cannot fit."""
    if needed > (free := available_memory()):
        sizes = f"about {format_bytes(needed)} of memory, but {format_bytes(free)} is free"
        raise InputError(f"reading it takes {sizes}; {mend}")


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _entry(path: str | Path, name: str) -> int:
    """The bytes on the line `name` of one of the kernel's tables, or 0."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", _read(path), re.MULTILINE)
    return int(found[1]) * (1024 if found[2] else 1) if found else 0


def _machine() -> float:
    if free := _entry("/proc/meminfo", "MemAvailable"):
        return free
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size first, free physical memory third
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return math.inf


def _cgroups(root: Path = Path("/")) -> Iterator[int]:
    """What is left in each enclosing control group. Cached files do not count: they give way."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        if controller in _CGROUPS:
            limit_file, used = _CGROUPS[controller]
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                folder = root / "sys/fs/cgroup" / controller / level
                if (limit := _read(folder / limit_file).strip()).isdecimal():
                    yield int(limit) - _entry(folder / "memory.stat", used)


def _rlimits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield limit - _entry("/proc/self/status", used)
