"""The deformation field: cubic B-splines in time, and linear interpolation between nodes in space.

The displacement at a time is the sum, over the temporal modes, of the mode's value at that time times its
displacement at the nodes. Positions and displacements are in half-widths, that is in halves of the image's
longest side. Times run from 0 to 1 over the scan.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

SPLINES_IN_TIME = {False: 12, True: 8}
"""The number of B-splines in time, by whether the motion is periodic. Twelve follow three swings."""

SAMPLES_A_SPLINE = 10
"""The modes are made orthonormal on this many evenly spaced times for each B-spline."""

ROUGHNESS_WEIGHT = 1e-5
"""The weight of a mode's roughness as modes are fitted to given paths. A period a scan is hardly damped."""

STEP_HEIGHT = 2.0
"""The height of a jump's mode. In the middle of the scan, such a step has the other modes' variance of 1."""


def spline_count(periodic: bool, blocks: int) -> int:
    """Return the number of B-splines over so many blocks of time. Three of them overlap the ends."""
    return SPLINES_IN_TIME[periodic] + (blocks - 1) * (SPLINES_IN_TIME[periodic] - 3 * (not periodic))


def splines(places: Tensor, count: int, periodic: bool = False) -> Tensor:
    """Return `count` uniform cubic B-splines over 0 to 1 at `places`, as `(places, count)`.

    A `count` of 2 gives the two linear B-splines instead.
    """
    if count == 2:
        return torch.stack([1 - places, places], 1)
    if periodic:
        distance = (places[:, None] * count - torch.arange(count).to(places) + count / 2) % count - count / 2
    else:
        distance = places[:, None] * (count - 3) - torch.arange(-1, count - 1).to(places)
    return ((2 - distance.abs()).relu() ** 3 - 4 * (1 - distance.abs()).relu() ** 3) / 6


def along_each_axis(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    """Apply a separable linear map to `values`: one of the `matrices` to each of its last axes."""
    *first, last = matrices
    for axis, matrix in enumerate(first, -len(matrices)):
        values = (matrix @ values.flatten(axis + 1)).unflatten(-1, values.shape[axis + 1 :])
    return values @ last.T


def at_nodes(image: Tensor, to_pixels: Sequence[Tensor]) -> Tensor:
    """Return the image's weighted mean around each node, given the matrices of `Lattice.to_pixels`."""
    return along_each_axis([m.T / m.sum(0).clamp_min(1e-6)[:, None] for m in to_pixels], image)


class Modes:
    """The temporal basis of the deformation field.

    First come orthonormal combinations of B-splines with mean 0, in order of their mean squared acceleration.
    Then come the scan's signal, if it has one, and a step for each jump.

    Args:
        periodic: Whether the motion repeats, so that times are phases.
        device: Where the modes are evaluated.
        signal: Times, and the values at those times of a logged signal that drives the motion, such as a
            load.
        jumps: The times at which the deformation may be discontinuous.
        anchored: Whether each mode is 0 before the scan, as for the motion of a reference scan. Otherwise
            each has mean 0.
        blocks: The scan has this many times the usual spans between knots. Accelerations count in the time
            of one block.

    Attributes:
        roughness: Each mode's mean squared acceleration, less that of the smoothest mode. It is 0 for the
            signal and the steps, which so escape the penalty on acceleration.
    """

    def __init__(
        self,
        periodic: bool,
        device: torch.device,
        signal: tuple[NDArray, NDArray] | None = None,
        jumps: Sequence[float] = (),
        anchored: bool = False,
        blocks: int = 1,
    ) -> None:
        self.count = spline_count(periodic, blocks)
        self.periodic = periodic
        self.signal = signal
        self.jumps = jumps
        self.anchored = anchored
        samples = SAMPLES_A_SPLINE * self.count
        times = (torch.arange(samples, dtype=torch.float64) + 0.5) / samples
        curves = splines(times, self.count, periodic)
        centred = curves - curves.mean(0)
        _, sizes, directions = torch.linalg.svd(centred / samples**0.5, full_matrices=False)
        orthonormal = (directions.T / sizes)[:, :-1]
        curvature = (centred @ orthonormal).diff(n=2, dim=0) * (samples / blocks) ** 2
        roughness, rotation = torch.linalg.eigh(curvature.T @ curvature / len(curvature))
        others = self._signal_and_steps(times)
        origin = torch.cat([curves, others], 1).mean(0)
        if anchored:
            origin = self._curves(times.new_zeros(1))[0]
            origin[len(origin) - len(jumps) :] = 0
        mix = torch.block_diag(orthonormal @ rotation, torch.eye(others.shape[1]))
        roughness = torch.cat([roughness - roughness[0], torch.zeros(others.shape[1])])
        self.origin = origin.to(device, torch.float32)
        self.mix = mix.to(device, torch.float32)
        self.roughness = roughness.to(device, torch.float32)

    def _signal_and_steps(self, times: Tensor) -> Tensor:
        columns = [STEP_HEIGHT * (times.numpy(force=True) >= jump) for jump in self.jumps]
        if self.signal is not None:
            when, values = self.signal
            columns.insert(0, np.interp(times.numpy(force=True), when, values) / (values.std() or 1))
        return torch.from_numpy(np.reshape(columns, (-1, len(times))).T).to(times)

    def _curves(self, times: Tensor) -> Tensor:
        smooth = splines(times, self.count, self.periodic)
        return torch.cat([smooth, self._signal_and_steps(times)], 1)

    def __call__(self, times: Tensor) -> Tensor:
        """Return the value of each mode at each time, as `(times, modes)`."""
        return (self._curves(times.cpu().float()).to(self.origin) - self.origin) @ self.mix

    def fitted(self, times: Tensor, values: Tensor) -> Tensor:
        """Return `(modes, ...)`, the smooth combination that is nearest to `values` at these times.

        Unless the modes are anchored, the values' mean does not count.
        """
        basis = self(times)
        if not self.anchored:
            basis = basis - basis.mean(0)
        normal = basis.T @ basis / len(basis) + (ROUGHNESS_WEIGHT * (1 + self.roughness)).diag()
        return torch.tensordot(torch.linalg.solve(normal, basis.T / len(basis)), values, 1)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The nodes at which a deformation field is stored. The field is linear between them.

    The nodes are evenly spaced about the image's centre, from -1 to 1 along its longest side. `counts` has
    their number along each axis.
    """

    counts: tuple[int, ...]
    device: torch.device

    @staticmethod
    def over(shape: Sequence[int], count: int, device: torch.device) -> "Lattice":
        """Return the lattice that covers an image, with `count` nodes along its longest side."""
        counts = (max(3, 1 + math.ceil((count - 1) * n / max(shape))) for n in shape)
        return Lattice(tuple(counts), device)

    @property
    def spacing(self) -> float:
        return 2 / (max(self.counts) - 1)

    @cached_property
    def axes(self) -> list[Tensor]:
        return [centres(n, self.spacing, self.device) for n in self.counts]

    def in_pixels(self, shape: Sequence[int]) -> Tensor:
        """Return `(ndim, *counts)`: the nodes' places in an image of this shape, as indices of its pixels."""
        axes = [axis * max(shape) / 2 + (n - 1) / 2 for axis, n in zip(self.axes, shape, strict=True)]
        return torch.stack(torch.meshgrid(axes, indexing="ij"))

    def to_pixels(self, shape: Sequence[int], pixel: float) -> list[Tensor]:
        """Return for each axis the matrix `(pixels, nodes)` that interpolates from the nodes to the pixels.

        `pixel` is the pixels' size in half-widths. Pixels beyond the outermost node take its value.
        """
        matrices = []
        for size, nodes in zip(shape, self.axes, strict=True):
            positions = centres(size, pixel, self.device).clamp(nodes[0], nodes[-1])
            matrices.append((1 - (positions[:, None] - nodes).abs() / self.spacing).relu())
        return matrices


def centres(count: int, spacing: float, device: torch.device) -> Tensor:
    """Return `count` evenly spaced positions, centred on 0."""
    return (torch.arange(count, device=device) - (count - 1) / 2) * spacing
