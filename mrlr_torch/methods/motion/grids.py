"""A hierarchy of control grids, coarse to fine, whose sum is the fit's update of the deformation field."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from mrlr_torch.methods.motion.deformation import Lattice, splines
from mrlr_torch.numerics import is_on_gpu

GRIDS = {2: 1.0, 4: 1.0, 7: 1.0, 13: 0.7, 19: 0.4, 37: 0.3}
"""The control points along the side of each grid, and the factor on that grid's learning rate.

The coarse grids move large parts of the object as one.
"""

NODE_LIMITS = {2: (19, 37), 3: (13, 13)}
"""The fewest and the most nodes along the longest side, by the image's number of axes."""

MIN_NODE_SPACING_PIXELS = 2.5
"""Within `NODE_LIMITS`, the nodes lie at least this many pixels apart."""


def _resolvable(ndim: int, side: int) -> list[int]:
    """Return the sides of the control grids that a level with this many pixels across can resolve."""
    fewest, most = NODE_LIMITS[ndim]
    return [n for n in GRIDS if n <= min(max(fewest, side / MIN_NODE_SPACING_PIXELS), most)]


def finest_lattice(shape: tuple[int, ...], side: int, device: torch.device) -> Lattice:
    """Return the nodes of a level with `side` pixels across, for images of this shape."""
    return Lattice.over(shape, _resolvable(len(shape), side)[-1], device)


class ControlGrids:
    """The control grids that one level of the motion fit can resolve.

    The finest grid is interpolated linearly, and the others by B-splines.

    Args:
        shape: The shape of the scan's images.
        side: The pixels along the longest side at this level.
        fields: The number of scalar fields, which is one for each mode and axis.
        device: Where the values are kept.

    Attributes:
        lattice: The nodes of the finest grid.
        values: The control points of all grids, as `(points, fields)`.
    """

    def __init__(self, shape: tuple[int, ...], side: int, fields: int, device: torch.device) -> None:
        ndim = len(shape)
        sides = _resolvable(ndim, side)
        *coarser, finest = sides
        self.lattice = lattice = finest_lattice(shape, side, device)
        maps = [[splines((axis + 1) / 2, n) for axis in lattice.axes] for n in coarser]
        maps.append(Lattice((finest,) * ndim, device).to_pixels(lattice.counts, lattice.spacing))
        self.maps = [[GRIDS[n] * first, *others] for n, (first, *others) in zip(sides, maps, strict=True)]
        self.values = torch.zeros(sum(n**ndim for n in sides), fields, device=device)
        self.grids = self.values.split([n**ndim for n in sides])

    def at_nodes(self) -> Tensor:
        """Return the sum of all grids at the lattice's nodes, as `(fields, nodes)`."""
        if is_on_gpu(self.values):
            return self.values.T @ self._matrix
        total = None
        for values, (*maps, last) in zip(self.grids, self.maps, strict=True):
            for matrix in maps:  # each product takes the first axis and puts it last
                values = values.view(matrix.shape[1], -1).T @ matrix.T
            values = values.view(last.shape[1], -1).T
            total = values @ last.T if total is None else total.addmm_(values, last.T)
        assert total is not None
        return total.view(self.values.shape[1], -1)

    def adjoint(self, of_nodes: Tensor) -> Tensor:
        """Apply the adjoint of `at_nodes`, which turns a gradient at the nodes into one in `values`."""
        if is_on_gpu(of_nodes):
            return self._matrix @ of_nodes.view(self.values.shape[1], -1).T
        parts = []
        for maps in self.maps:
            values = of_nodes
            for matrix in reversed(maps):
                values = matrix.T @ values.view(-1, len(matrix)).T
            parts.append(values.view(-1, self.values.shape[1]))
        return torch.cat(parts)

    @cached_property
    def _matrix(self) -> Tensor:
        """The whole of `at_nodes` as one matrix `(points, nodes)`, of at most 23 MB.

        A GPU makes one large product sooner than many small ones.
        """
        return torch.cat(
            [reduce(torch.kron, [matrix.T.contiguous() for matrix in maps]) for maps in self.maps]
        )
