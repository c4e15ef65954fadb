"""Open BART's pairs of a .hdr with the dimensions and a .cfl with complex numbers in Fortran order."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.text import read_text
from mrlr_torch.io.read.tree import Tree

log = logging.getLogger(__name__)

# The places of the coils, the sets of coil maps and the time among BART's dimensions.
_COIL = 3
_MAP = 4
_TIME = 10
_DIMENSIONS = 16


def is_pair(path: Path) -> bool:
    """Tell whether the path names either file or, as BART's tools do, their common stem."""
    return path.suffix in (".cfl", ".hdr") or (not path.exists() and _part(path, ".cfl").exists())


@contextmanager
def open_pair(path: Path) -> Iterator[Tree]:
    """Yield `kspace` as `(T, coils, H, W)`. H and W are the spatial dimensions in use, in BART's order."""
    header = _part(path, ".hdr")
    data = _part(path, ".cfl")
    note_inputs([data])
    line = re.search(r"^# Dimensions\s+(\d[\d ]*)", read_text(header), re.MULTILINE)
    if not line:
        raise InputError(f"{header.name} is not a BART header: it has no '# Dimensions'")
    dims = [int(n) for n in line[1].split()]
    dims += [1] * (_DIMENSIONS - len(dims))
    dtype = np.dtype("<c8")
    size = data.stat().st_size
    expected = dtype.itemsize * math.prod(dims)
    if size != expected:
        raise InputError(f"the data has {size} bytes, but the header promises {expected}; is it truncated?")
    unused_axis = max((n for n in range(3) if dims[n] == 1), default=None)
    kept = [_MAP, _TIME, _COIL, *(n for n in range(3) if n != unused_axis)]
    if unused_axis is None or math.prod(dims[n] for n in kept) != math.prod(dims):
        raise InputError(
            f"its dimensions are {line[1].strip()}, but only two of 0 to 2 (space), "
            f"{_COIL} (coils) and {_TIME} (time) may exceed 1"
        )
    if dims[_MAP] > 1:
        log.warning("%s has %d sets of maps; using the first", data.name, dims[_MAP])
    array = np.memmap(data, dtype, "r", shape=tuple(dims), order="F")
    yield {"kspace": np.moveaxis(array, kept, range(5)).reshape([dims[n] for n in kept])[0]}


def _part(path: Path, suffix: str) -> Path:
    return path.with_name((path.stem if path.suffix in (".cfl", ".hdr") else path.name) + suffix)
