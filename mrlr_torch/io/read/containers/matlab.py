"""Open MATLAB files. Structs become dicts, struct and cell arrays lists, and arrays keep MATLAB's axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from mrlr_torch.io.read.tree import Tree, text
from mrlr_torch.memory import require_memory
from mrlr_torch.numerics.blocks import Index, Lazy


def is_v73(path: Path, head: bytes) -> bool:
    """Tell whether a file, which begins with `head`, is of version 7.3: HDF5 behind MATLAB's header."""
    return head.startswith(b"MATLAB") and h5py.is_hdf5(path)


def is_v5(head: bytes) -> bool:
    """Tell whether a file that is not HDF5 has MATLAB's title, or its marks of version and byte order."""
    return head.startswith(b"MATLAB") or head[124:128] in (b"\0\1IM", b"\1\0MI")


@contextmanager
def open_v5(path: Path) -> Iterator[Tree]:
    """Yield the variables of a MATLAB file from before version 7.3."""
    require_memory(2 * path.stat().st_size, "a v5 file is read whole, so save it with -v7.3")
    with path.open("rb") as file:
        variables = scipy.io.loadmat(file, simplify_cells=True)
    yield {name: value for name, value in variables.items() if not name.startswith("__")}


@contextmanager
def open_v73(path: Path) -> Iterator[Tree]:
    """Yield the variables of a MATLAB 7.3 file, which is HDF5."""
    with h5py.File(path, "r") as file:
        yield {name: _decode(node) for name, node in file.items() if not name.startswith("#")}


def _decode(node: h5py.Group | h5py.Dataset) -> Any:
    """Return a variable of a version 7.3 file. HDF5 stores its axes in reverse."""
    if isinstance(node, h5py.Group):
        fields = {name: _decode(field) for name, field in node.items()}
        # A struct array stores each field as a list of references that has no class of its own.
        if fields and all(isinstance(fields[n], list) and "MATLAB_class" not in node[n].attrs for n in node):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
    if node.attrs.get("MATLAB_empty"):
        return np.empty(0)
    if h5py.check_ref_dtype(node.dtype):
        return [_decode(node.file[reference]) for reference in node[()].ravel()]
    if text(node.attrs.get("MATLAB_class", "")) == "char":
        return node[()].T.astype("<u2").tobytes().decode("utf-16-le", errors="replace")

    def fetch(index: Index) -> NDArray:
        values = node[index[::-1]].T
        return values["real"] + 1j * values["imag"] if node.dtype.names else values

    return Lazy(node.shape[::-1], np.dtype(complex) if node.dtype.names else node.dtype, fetch)
