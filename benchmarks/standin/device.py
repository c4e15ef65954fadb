"""A stand-in for `cuda:0` with real values, in a CPU build of torch. Import it before torch.

Mixed devices, `.numpy()`, the CPU's generators and operators that CUDA lacks all raise, and `empty` gives
NaN. Triton's kernels are compiled for an A100, or with STANDIN_TARGET=sm_90 for an H100, and run in the
emulator. This runs any command on it:

    python -m benchmarks.standin.device reconstruct scan.npz -o result.h5
"""

import ctypes
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module, metadata, util
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from .building import HERE, built

CAPACITY = 24 * 10**9
"""The card has this many bytes, until `memory["capacity"]` is set."""


class Event(NamedTuple):
    """A "launch" or a "wait", with the line of the package that caused it."""

    kind: str
    name: str
    bytes: int
    place: str


def _load(root: Path) -> ctypes.CDLL:
    if "torch" in sys.modules:
        raise RuntimeError("the stand-in has to be imported before torch")
    command = [
        "g++",
        "-std=c++20",
        "-O0",
        "-DNDEBUG",
        f"-I{root}/include",
        f"-I{root}/include/torch/csrc/api/include",
    ]
    command += ["-xc++", "-", f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu"]
    path = built((HERE / "device.cpp").read_text(encoding="utf-8"), command, metadata.version("torch"))
    ctypes.CDLL(root / "lib/libtorch_global_deps.so", ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(path)


def _cpu_only(root: Path) -> Iterator[str]:
    table = root.parent / "torchgen/packaged/ATen/native/native_functions.yaml"
    for entry in table.read_text(encoding="utf-8").split("\n- func: ")[1:]:
        keys = ",".join(re.findall(r"^    ([\w, ]+):", entry, re.M)).replace(" ", "").split(",")
        if "CPU" in keys and "CUDA" not in keys and "Composite" not in str(keys):
            yield name if "." in (name := entry.split("(")[0]) else f"{name}."


_root = Path(util.find_spec("torch").origin).parent
_library, torch = _load(_root), import_module("torch")
_emulator = import_module(f"{__package__}.emulator")
_watchers: list[list[Event]] = []
memory = {name: ctypes.c_int64.in_dll(_library, name) for name in ("live", "peak", "reserved", "capacity")}


def _note(kind: str, name: str, size: int) -> None:
    if _watchers:
        frame: Any = sys._getframe()
        while frame and "mrlr_torch" not in frame.f_code.co_filename:
            frame = frame.f_back
        place = f"{frame.f_code.co_filename.rpartition('mrlr_torch/')[2]}:{frame.f_lineno}" if frame else ""
        _watchers[-1].append(Event(kind, name, size, place))


@contextmanager
def watching() -> Iterator[list[Event]]:
    """Yield a list that gathers the events. A launch's bytes are all that it reads and writes."""
    _watchers.append(events := [])
    try:
        with _emulator.emulating(lambda launch: _note("launch", launch.kernel.name, launch.bytes), True):
            yield events
    finally:
        _watchers.pop()


def _empty_cache() -> None:
    memory["reserved"].value = memory["live"].value


_callback = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int64)(
    lambda kind, name, size: _note(kind.decode(), name.decode(), size)
)
_library.start(" ".join(_cpu_only(_root)).encode(), _callback)
memory["capacity"].value = CAPACITY
_ANSWERS = {
    **dict.fromkeys(["_lazy_init", "synchronize", "manual_seed_all", "set_rng_state"]),
    **dict.fromkeys(["current_device", "_exchange_device", "_maybe_exchange_device"], 0),
    "is_available": True,
    "is_bf16_supported": True,
    "is_current_stream_capturing": False,
    "device_count": 1,
    "get_rng_state": torch.zeros(1, dtype=torch.uint8),
    "get_device_properties": SimpleNamespace(name="stand-in", total_memory=CAPACITY, major=8, minor=0),
}
for _name, _answer in _ANSWERS.items():
    setattr(torch.cuda, _name, lambda *_, answer=_answer, **__: answer)
torch.cuda.empty_cache = _empty_cache
torch.cuda.mem_get_info = lambda *_: (
    memory["capacity"].value - memory["reserved"].value,
    memory["capacity"].value,
)
torch.cuda.memory_reserved = lambda *_: memory["reserved"].value
torch.cuda.memory_allocated = lambda *_: memory["live"].value
_emulator.driver.install()

if __name__ == "__main__":
    sys.exit(import_module("mrlr_torch.cli").main(sys.argv[1:]))
