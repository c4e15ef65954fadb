"""Find how a bundle's edges cut a block of pixels, for the fan's back-projection and for the cone beam.

`rays` explains the terms.
"""

from typing import Any

from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.rays import BLOCK
from mrlr_torch.kernels.cpu.runtime import inline
from mrlr_torch.kernels.cpu.simd import WINDOW, clamp, floor, lookup, minimum, ramp, splat, to_index, where

TALL, WIDE = BLOCK


@inline
def oriented(bundle: Any, row: Any, column: Any, height: int, width: int) -> tuple[Any, Any]:
    """Return the x and r of places in the image, which count from its corner."""
    return (row, column - width / 2) if bundle.transposed else (column, row - height / 2)


@inline
def pixels(like: NDArray) -> tuple[Any, Any]:
    """Return the row and the column of each centre in a block, from its corner."""
    row = floor(ramp(like) * (1 / WIDE))
    return row + 0.5, ramp(like) - row * WIDE + 0.5


@inline
def linear(form: NDArray, x: Any, r: Any) -> Any:
    return form[2] * r + (form[1] * x + form[0])


@inline
def least_edge(bundle: Any, top: int, left: Any, height: int, width: int) -> Any:
    """Return where the window of a block's lookups begins, for the blocks at these places."""
    row = splat(min(top + TALL / 2, height - 0.5), left)
    x, r = oriented(bundle, row, minimum(left + WIDE / 2, width - 0.5), height, width)
    number = linear(bundle.edge, x, r) / linear(bundle.depth, x, r) - bundle.radius
    return clamp(floor(number), -WINDOW - bundle.cuts - 1, bundle.bins + bundle.cuts + 1)


@inline
def far_index(bundle: Any, under: Any) -> Any:
    """Return the number of the bin under each pixel, for lookups without a window."""
    return to_index(clamp(under, -bundle.cuts - 2, bundle.bins + bundle.cuts + 1))


@inline
def row_gain(bundle: Any, r: Any) -> Any:
    """Return the part of the weights that depends on the row. It is 0 behind the source."""
    return inverse_width(bundle.spread[1] * r + bundle.spread[0])


@inline
def inverse_width(width: Any) -> Any:
    return where(width > 0.5, 1 / width, 0)


@inline
def cut_off(depth: Any, lean: Any) -> Any:
    """Return the area that an edge cuts off a pixel, over its `bend`, if it reaches `depth` into it."""
    corner = clamp(depth, 0, lean)
    return corner * (2 * depth - corner)


@inline
def edge_cut(edges: NDArray, start: int, index: Any, side: Any, r: Any, left: bool, reach: int) -> Any:
    """Return `cut_off` for an edge of the table. `side` is the x of the pixel's left or right side."""
    table = edges.shape[1]
    place = lookup(edges, start, index, reach) + lookup(edges, start + table, index, reach) * r
    lean = lookup(edges, start + 2 * table, index, reach)
    return cut_off(lean * 0.5 + (place - side if left else side - place), lean)
