"""The paths of an object's points are splines in time and space.

Places and displacements are in half-widths of the image's longest side, and times run from 0 to 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

KNOTS = {False: 12, True: 8}
"""The paths have this many splines in time, by whether they are periodic. Twelve follow three swings."""

STEP_HEIGHT = 2.0
"""A step of this height in the middle of the scan has the same variance as the other modes."""


def splines(places: Tensor, count: int, periodic: bool = False) -> Tensor:
    """Return uniform cubic B-splines over 0 to 1, or the two linear ones, as `(places, count)`."""
    if count == 2:
        return torch.stack([1 - places, places], 1)
    if periodic:
        distance = (places[:, None] * count - torch.arange(count).to(places) + count / 2) % count - count / 2
    else:
        distance = places[:, None] * (count - 3) - torch.arange(-1, count - 1).to(places)
    return ((2 - distance.abs()).relu() ** 3 - 4 * (1 - distance.abs()).relu() ** 3) / 6


def along_each_axis(matrices: Sequence[Tensor], values: Tensor) -> Tensor:
    """Apply one matrix to each of the last axes."""
    *first, last = matrices
    for axis, matrix in enumerate(first, -len(matrices)):
        values = (matrix @ values.flatten(axis + 1)).unflatten(-1, values.shape[axis + 1 :])
    return values @ last.T


def at_nodes(image: Tensor, to_pixels: Sequence[Tensor]) -> Tensor:
    """Return the image's mean around each node of a lattice."""
    return along_each_axis([m.T / m.sum(0).clamp_min(1e-6)[:, None] for m in to_pixels], image)


class Modes:
    """The paths are made of these functions of time, each of which has its `roughness`.

    First come orthonormal splines with mean 0, in order of their mean squared acceleration. Then come any
    signal and a step for each jump, which cost none.

    Args:
        signal: Some times, and its values at those.
        anchored: Whether each is 0 before the scan, and not on average.
    """

    def __init__(
        self,
        periodic: bool,
        device: torch.device,
        signal: tuple[NDArray, NDArray] | None = None,
        jumps: Sequence[float] = (),
        anchored: bool = False,
    ) -> None:
        self.periodic = periodic
        self.signal = signal
        self.jumps = jumps
        samples = 10 * KNOTS[periodic]
        times = (torch.arange(samples, dtype=torch.float64) + 0.5) / samples
        curves = splines(times, KNOTS[periodic], periodic)
        centred = curves - curves.mean(0)
        _, sizes, directions = torch.linalg.svd(centred / samples**0.5, full_matrices=False)
        orthonormal = (directions.T / sizes)[:, :-1]
        curvature = (centred @ orthonormal).diff(n=2, dim=0) * samples**2
        roughness, turn = torch.linalg.eigh(curvature.T @ curvature / len(curvature))
        others = self._others(times)
        origin = torch.cat([curves, others], 1).mean(0)
        if anchored:
            origin = self._curves(times.new_zeros(1))[0]
            origin[len(origin) - len(jumps) :] = 0
        mix = torch.block_diag(orthonormal @ turn, torch.eye(others.shape[1]))
        roughness = torch.cat([roughness - roughness[0], torch.zeros(others.shape[1])])
        self.origin, self.mix, self.roughness = (
            part.to(device, torch.float32) for part in (origin, mix, roughness)
        )

    def _others(self, times: Tensor) -> Tensor:
        columns = [STEP_HEIGHT * (times.numpy(force=True) >= jump) for jump in self.jumps]
        if self.signal is not None:
            when, values = self.signal
            columns.insert(0, np.interp(times.numpy(force=True), when, values) / (values.std() or 1))
        return torch.from_numpy(np.reshape(columns, (-1, len(times))).T).to(times)

    def _curves(self, times: Tensor) -> Tensor:
        return torch.cat([splines(times, KNOTS[self.periodic], self.periodic), self._others(times)], 1)

    def __call__(self, times: Tensor) -> Tensor:
        """Return `(times, modes)`."""
        return (self._curves(times.cpu().float()).to(self.origin) - self.origin) @ self.mix


@dataclass(frozen=True, eq=False)
class Lattice:
    """Its nodes lie at even steps about the image's centre, from -1 to 1 along its longest side.

    A field is linear between them.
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

    def to_pixels(self, shape: Sequence[int], pixel: float) -> list[Tensor]:
        """Return each axis's matrix from the nodes to the centres of pixels. Beyond the nodes values stay."""
        return [
            (
                1
                - (centres(n, pixel, self.device).clamp(axis[0], axis[-1])[:, None] - axis).abs()
                / self.spacing
            ).relu()
            for n, axis in zip(shape, self.axes, strict=True)
        ]


def centres(count: int, spacing: float, device: torch.device) -> Tensor:
    return (torch.arange(count, device=device) - (count - 1) / 2) * spacing
