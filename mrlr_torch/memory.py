"""Find how much memory this process can still take."""

import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from mrlr_torch.errors import InputError, TooLarge

# For cgroups v2 and v1: the controller's folder, and the names of the limit and of what is in use.
_CGROUPS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}

PROGRAM_BYTES = 650e6
"""The bytes that Python, torch and Numba take before any work, with the compiler at its peak."""

MIN_WORK_SHARE = 0.25
"""The share of a memory limit that the work may always take, even if `PROGRAM_BYTES` leaves less."""

_allowed: ContextVar[float] = ContextVar("allowed", default=math.inf)


def available_memory() -> float:
    """Return the bytes left under the tightest of the machine, its containers, `ulimit` and `limited`."""
    return max(0, min([_machine(), *_cgroups(), *_rlimits(), allowance()]))


def take_peak() -> float:
    """Return the most bytes that this process has held since the last call. It is NaN except on Linux."""
    peak = _entry("/proc/self/status", "VmHWM")
    try:
        Path("/proc/self/clear_refs").write_text("5")  # this sets the peak to what is held now
    except OSError:
        return math.nan
    return peak


def allowance() -> float:
    """Return the bytes that `limited` leaves for the work."""
    return _allowed.get()


@contextmanager
def limited(limit: float | None) -> Iterator[None]:
    """Within the block, report only as much memory available as keeps the process under `limit` bytes.

    The process is taken to hold nothing but the program and the work. None lifts any limit.
    """
    token = _allowed.set(math.inf if limit is None else max(limit - PROGRAM_BYTES, MIN_WORK_SHARE * limit))
    try:
        yield
    finally:
        _allowed.reset(token)


def parse_bytes(text: object) -> float:
    """Read a size as `format_bytes` writes it. The unit cannot be left out.

    >>> parse_bytes("1,5 GB"), parse_bytes("2KiB"), parse_bytes("500m")
    (1500000000.0, 2048.0, 500000000.0)
    """
    found = re.fullmatch(r"(\d+(?:\.\d*|,\d\d?)?|\.\d+)\s*([kmgt])(i?)b?", str(text).strip().lower())
    if not found or not (number := float(found[1].replace(",", "."))):
        raise InputError(f"memory must be a size above 0 with its unit, such as 4GB or 500MB, not {text!r}")
    return number * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2]))


def format_bytes(count: float) -> str:
    """Write a size for people to read.

    >>> format_bytes(2.5e9)
    '2.5 GB'
    """
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def require_memory(needed: float, mend: str) -> None:
    """Refuse to read data that need more bytes than are available. `mend` ends the message."""
    if needed > (free := available_memory()):
        sizes = f"about {format_bytes(needed)} of memory, but {format_bytes(free)} is free"
        raise TooLarge(f"reading it takes {sizes}; {mend}")


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _entry(path: str | Path, name: str) -> int:
    """Return the bytes on the line `name` of one of the kernel's tables, or 0."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", _read(path), re.MULTILINE)
    return int(found[1]) * (1024 if found[2] else 1) if found else 0


def _machine() -> float:
    """Return the machine's available bytes or, where the system does not tell those, its total."""
    if free := _entry("/proc/meminfo", "MemAvailable"):
        return free
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size first, free physical memory third
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    if sys.platform == "darwin" and (free := _free_on_macos()):
        return free
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return math.inf


def _free_on_macos() -> int:
    """Return the bytes of the pages that are free or that macOS can reclaim, or 0 if it does not tell."""
    with suppress(OSError, subprocess.SubprocessError):
        table = subprocess.check_output(["/usr/bin/vm_stat"], text=True)
        if page := re.search(r"page size of (\d+) bytes", table):
            counts = re.findall(r"^Pages (?:free|inactive|speculative):\s+(\d+)", table, re.MULTILINE)
            return int(page[1]) * sum(map(int, counts))
    return 0


def _cgroups(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes left in each enclosing control group. Cached files give way, so they do not count."""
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
    """Yield the bytes left under each limit that `ulimit` has set."""
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield limit - _entry("/proc/self/status", used)
