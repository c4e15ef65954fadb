"""Open MRC stacks through mrcfile. The tilts are in a list beside the stack, or in its extended header."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.text import ANGLE, parse_angles, read_text
from mrlr_torch.io.read.tree import Pages, Tree

log = logging.getLogger(__name__)

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")

_LISTS = (".tlt", ".rawtlt")  # IMOD's refined angles come before the raw ones
_MM_PER_ANGSTROM = 1e-7


def is_stack(path: Path, head: bytes) -> bool:
    """Tell whether a file is MRC, by the mark in its header. Older files lack that, and go by suffix."""
    return head[208:211] == b"MAP" or (path.suffix.lower() in SUFFIXES and len(head) > 212)


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield the contents of an MRC file."""
    try:
        import mrcfile
    except ImportError:
        raise InputError(
            "it is an MRC stack, which needs mrcfile; install it with: pip install mrcfile"
        ) from None
    with warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")
        file = mrcfile.mmap(path, permissive=True)
    with file:
        data = file.data
        if data is None or data.ndim != 3:
            cause = faults[-1].message if data is None and faults else "it holds no stack of images"
            raise InputError(f"{cause}; is it a whole tilt series?")
        tree: dict[str, Any] = {"projections": Pages(data.shape, data.dtype, data.__getitem__)}
        if (angles := _tilts(path, file, len(data))) is not None:
            tree["theta"] = angles
        edges = [float(file.header.cella[axis]) / max(int(file.header[f"m{axis}"]), 1) for axis in "xy"]
        if min(edges) > 0 and edges != [1, 1]:  # 0 and 1 stand for a size that is not known
            tree["detector_pixel"] = _MM_PER_ANGSTROM * np.array(edges)
        yield tree


def _tilts(path: Path, file: Any, views: int) -> NDArray | None:
    """Return the tilts in degrees, from a list beside the stack or else from FEI's extended header."""
    lists = [
        *(path.with_suffix(suffix) for suffix in _LISTS),
        Path(f"{path}.mdoc"),
        path.with_suffix(".mdoc"),
    ]
    found = next(filter(Path.is_file, lists), None)
    if found is None:
        header = file.indexed_extended_header
        has_tilts = header is not None and "Alpha tilt" in (header.dtype.names or ())
        return np.array(header["Alpha tilt"][:views], float) if has_tilts else None
    note_inputs([found])
    log.info("taking the tilts from %s", found.name)
    with reading(found):
        text = read_text(found)
        if found.suffix == ".mdoc":
            text = "\n".join(re.findall(r"^\s*TiltAngle\s*=\s*(\S+)", text, re.MULTILINE))
        return np.concatenate(parse_angles(text, {views}, ANGLE)[0])
