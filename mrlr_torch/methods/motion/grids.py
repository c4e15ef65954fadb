"""Control grids, coarse and fine, add up to a change of the paths."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from mrlr_torch.methods.motion.deformation import Lattice, splines
from mrlr_torch.numerics import is_on_gpu

GRIDS = {2: 1.0, 4: 1.0, 7: 1.0, 13: 0.7, 19: 0.4, 37: 0.3}
"""These are the grids' sides, each with a factor on its rate. The coarse ones move large parts as one."""

NODES = {2: (19, 37), 3: (13, 13)}
"""These are the fewest and the most nodes across an image, and across a volume."""

NODE_PIXELS = 2.5
"""Between those limits, the nodes lie at least this many pixels apart."""


class ControlGrids:
    """These are the grids that a level with `side` pixels across can resolve, for images of this shape.

    Attributes:
        lattice: It has the nodes of the finest grid.
        values: All grids' values, as one column for each of the `fields`.
    """

    def __init__(self, shape: tuple[int, ...], side: int, fields: int, device: torch.device) -> None:
        ndim = len(shape)
        fewest, most = NODES[len(shape)]
        *coarser, finest = sides = [n for n in GRIDS if n <= min(max(fewest, side / NODE_PIXELS), most)]
        self.lattice = lattice = Lattice.over(shape, finest, device)
        maps = [[splines((axis + 1) / 2, n) for axis in lattice.axes] for n in coarser]
        maps.append(Lattice((finest,) * ndim, device).to_pixels(lattice.counts, lattice.spacing))
        self.maps = [[GRIDS[n] * first, *others] for n, (first, *others) in zip(sides, maps, strict=True)]
        self.values = torch.zeros(sum(n**ndim for n in sides), fields, device=device)
        self.grids = self.values.split([n**ndim for n in sides])

    def at_nodes(self) -> Tensor:
        """Return their sum as `(fields, nodes)`. Each product takes the first axis and puts it last."""
        if is_on_gpu(self.values):
            return self.values.T @ self._matrix
        total = None
        for values, (*maps, last) in zip(self.grids, self.maps, strict=True):
            for matrix in maps:
                values = values.view(matrix.shape[1], -1).T @ matrix.T
            values = values.view(last.shape[1], -1).T
            total = values @ last.T if total is None else total.addmm_(values, last.T)
        assert total is not None
        return total.view(self.values.shape[1], -1)

    def adjoint(self, of_nodes: Tensor) -> Tensor:
        """Return the gradient in `values` for one in `at_nodes`."""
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
        """All maps as `(values, nodes)`. A GPU takes its 23 MB at most sooner than many small ones."""
        return torch.cat(
            [reduce(torch.kron, [matrix.T.contiguous() for matrix in maps]) for maps in self.maps]
        )
