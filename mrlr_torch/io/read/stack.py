"""Present stored arrays of any type and order of axes as float32 `(views, rows, bins)`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import AXES
from mrlr_torch.io.read.tree import require_real, whole
from mrlr_torch.numerics.blocks import Index, Lazy


@dataclass(frozen=True)
class ProjectionStack:
    """A stored array of detector images, whose axes have names. Its frames' views follow one another.

    Attributes:
        array: The array, which may still be in its file.
        order: The names of its axes, from `AXES`.
    """

    array: Any
    order: tuple[str, ...]

    def __post_init__(self) -> None:
        require_real("the data", self.array)
        if len(self.order) != len(self.array.shape):
            raise InputError(f"an array of shape {self.array.shape} cannot have axes {','.join(self.order)}")
        if 0 in self.array.shape:
            raise InputError(f"the array of shape {self.array.shape} is empty")

    def length(self, axis: str) -> int:
        """Return the length of an axis, which is 1 if the array lacks that axis."""
        return int(self.array.shape[self.order.index(axis)]) if axis in self.order else 1

    @property
    def detector_shape(self) -> tuple[int, int]:
        """The numbers of rows and bins."""
        return self.length("rows"), self.length("bins")

    @property
    def count(self) -> int:
        """The number of views in all frames together."""
        return self.length("frames") * self.length("views")

    def read(self, frame: int, views: slice, rows: slice) -> NDArray[np.float32]:
        """Return some views and rows of one frame, as `(views, rows, bins)`."""
        wanted = dict(zip(AXES, [slice(frame, frame + 1), views, rows, slice(None)], strict=True))
        values = np.asarray(self.array[tuple(wanted[axis] for axis in self.order)], dtype=np.float32)
        values = values.reshape(values.shape + (1,) * (len(AXES) - values.ndim))
        order = [*self.order, *(axis for axis in AXES if axis not in self.order)]
        return values.transpose([order.index(axis) for axis in AXES])[0]

    def same_detector(self, name: str, images: Any) -> "ProjectionStack":
        """Return a stack of other images from this detector, such as flats, which a refusal calls `name`.

        Their axes may be in this stack's order or be `(n, rows, bins)`, and there may be just one image.
        """
        ours = tuple(axis for axis in self.order if axis != "frames")
        orders = [
            ours,
            tuple(axis for axis in ours if axis != "views"),
            AXES[1:],
            AXES[2:],
            ("bins", "views"),
        ]
        for order in orders:
            if (
                len(order) == len(images.shape)
                and ProjectionStack(images, order).detector_shape == self.detector_shape
            ):
                return ProjectionStack(images, order)
        raise InputError(f"{name} of shape {images.shape} do not fit (rows, bins) = {self.detector_shape}")

    def same_shape(self, name: str, values: Any) -> "ProjectionStack":
        """Return a stack of `values`, such as weights, broadcast to this stack's shape."""
        if values.shape != self.array.shape:
            small = whole(values)
            is_column = small.shape == (self.length("bins"), 1) and len(small) != self.array.shape[-2]
            try:
                values = np.broadcast_to(small[:, 0] if is_column else small, self.array.shape)
            except ValueError:
                raise InputError(f"{name} of shape {small.shape} do not fit {self.array.shape}") from None
        return replace(self, array=values)


def joined(stacks: list[ProjectionStack], rows: slice) -> Lazy:
    """Return some `rows` of all the stacks' views as one array, which can be sliced only by view."""
    starts = np.cumsum([0, *(stack.count for stack in stacks)])

    def fetch(index: Index) -> NDArray:
        first, last, _ = index[0].indices(starts[-1])
        parts = []
        while first < last:
            number = int(np.searchsorted(starts, first, "right")) - 1
            frame, view = divmod(int(first - starts[number]), stacks[number].length("views"))
            parts.append(stacks[number].read(frame, slice(view, view + last - first), rows))
            first += len(parts[-1])
        return np.ascontiguousarray(np.concatenate(parts))

    return Lazy((int(starts[-1]), rows.stop - rows.start, stacks[0].length("bins")), np.dtype("f4"), fetch)
