"""Count the machine instructions of a launch: those of NVIDIA's assembler, times the trips of their loops."""

import re
from typing import NamedTuple

from benchmarks.compiled import cuobjdump

from .emulator import Launch


class Counts(NamedTuple):
    """All threads together make this many instructions, of which so many load from global memory."""

    instructions: int
    loads: int


def count(launch: Launch) -> Counts:
    """Code that a branch skips within a loop is counted as made, so this is an upper limit."""
    listing = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", cuobjdump(launch.kernel, "-sass"))
    code = {int(address, 16): text for address, text in listing if text.strip() != "NOP"}
    jumps = ((address, re.search(r"\bBRA\b.*?0x([0-9a-f]+)", text)) for address, text in code.items())
    loops = sorted((int(jump[1], 16), -end) for end, jump in jumps if jump and int(jump[1], 16) < end)
    trips = _trips(launch)
    if len(loops) != len(trips):
        raise RuntimeError(f"the assembler has made {len(loops)} loops of the {len(trips)} in the PTX")
    times = dict.fromkeys(code, launch.programs)
    for (start, negative_end), visits in zip(
        loops, trips, strict=True
    ):  # an inner loop comes after its outer
        times |= {address: visits for address in code if start <= address <= -negative_end}
    threads = launch.kernel.metadata.num_warps * launch.kernel.metadata.warp_size
    return Counts(threads * sum(times.values()), threads * sum(times[a] for a in code if "LDG" in code[a]))


def _trips(launch: Launch) -> list[int]:
    """Return how often each loop of the PTX has begun a trip. LLVM marks their heads in comments."""
    ptx = launch.kernel.asm["ptx"]
    heads = re.findall(r"(\$L__\w+):(?:\s*//.*)*?\s*//.*=>\s*This (?:Inner )?Loop Header", ptx)
    return [launch.visits[head] for head in heads]
