"""Every file opens as a tree: nested mappings whose leaves are arrays, read only when sliced."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.memory import require_memory
from mrlr_torch.numerics.blocks import Lazy

Tree = Mapping[str, Any]

MOST_NAMES_SHOWN = 12
"""The most files or arrays that a refusal lists."""


@dataclass(frozen=True)
class Pages(Lazy):
    """A stack of images from a folder or a tilt series, `(n, rows, bins)`.

    Attributes:
        late: For each image, whether its name says that it was taken after the scan, as flats may be.
            None if any name does not say.
        gaps: What the numbering of the files skips, for a message, if it skips anything.
        doubts: A warning for each other reason why these may not be the scan's images in their order.
    """

    late: NDArray[np.bool_] | None = None
    gaps: str | None = None
    doubts: tuple[str, ...] = ()


def some_names(names: Sequence[str]) -> str:
    """Write the first names of files or arrays for a message."""
    return ", ".join(names[:MOST_NAMES_SHOWN]) + (", …" if len(names) > MOST_NAMES_SHOWN else "")


def whole(array: Any) -> NDArray:
    """Return all of a leaf, in memory."""
    if isinstance(array, np.generic) or not hasattr(array, "shape"):
        return np.asarray(array)
    require_memory(math.prod(array.shape) * array.dtype.itemsize, "store it as HDF5 or .npy, and use --rows")
    return np.asarray(array[()])


def number(tree: Tree, name: str) -> float | None:
    """Return a single number, in however many brackets, or None if the tree has no such leaf."""
    if name not in tree:
        return None
    value = whole(tree[name])
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise InputError(f"{name} must be one number, not {np.array2string(value, threshold=4)}")
    return float(value.item())


def text(value: Any) -> str:
    """Return a leaf or an attribute as text."""
    items = whole(value).ravel().tolist()
    return " ".join(item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)


def walk(tree: Tree, depth: int = 6) -> Iterator[tuple[str, Any]]:
    """Yield every branch and leaf with its path. `depth` ends the cycles that HDF5 links can form."""
    for name in tree:
        node = tree.get(name)
        yield name, node
        if isinstance(node, Mapping) and depth > 1:
            yield from ((f"{name}/{rest}", below) for rest, below in walk(node, depth - 1))


def arrays(tree: Tree) -> dict[str, Any]:
    """Return the leaves that have a shape, by path."""
    return {name: node for name, node in walk(tree) if getattr(node, "shape", None)}


def pick(tree: Tree, name: str) -> Any:
    """Return the array at a path that a user gave."""
    known = arrays(tree)
    return known[require_choice("dataset", name.strip("/"), known)]


def refuse_pickle(name: str, dtype: np.dtype) -> None:
    """Refuse an array of Python objects, since loading those could run code."""
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded; save plain numbers")


def require_real(name: str, array: Any) -> None:
    """Refuse text, complex numbers and the like."""
    refuse_pickle(name, array.dtype)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")


def missing_codec(codec: str, package: str) -> InputError:
    """Return the refusal of a sound file whose compression `package` would have to decode."""
    mend = (
        f"which {package} cannot decode; save it uncompressed"
        if find_spec(package)
        else f"which needs {package}; install it with: pip install {package}"
    )
    return InputError(f"it is compressed with {codec}, {mend}")
