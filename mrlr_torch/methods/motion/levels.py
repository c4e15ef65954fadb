"""Prepare the data that the motion is fitted to, from coarse to fine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.corrections.coarse import binned
from mrlr_torch.methods.motion.deformation import Modes, along_each_axis
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.frames import Frames

COARSEST = {2: 24, 3: 16}
"""The coarsest grid has this many pixels across. On it a body that crosses the whole image is still found."""

RATIO = 1.6
"""The sides of successive levels have at most this ratio."""

INSTANTS = (24, 128)
"""Views are grouped into times: as many, within these bounds, as keep the motion in each under `SMEAR`."""

SLOW_TURN = math.radians(10)
"""With smaller steps than this between views, an instant's later views have both turned and moved further.
That passes for a displacement along the rays, so such scans get the most instants."""

SMEAR = 0.8
"""Matter moves by at most this many pixels in an instant.

That blurs a third as much as linear interpolation.
"""

PIXELS = 300_000
"""A step takes as many instants as have this many pixels."""

BATCH = 4
"""A step takes at least this many instants, or its gradient would tell nothing of their order."""


def view_times(scan: Scan) -> tuple[Tensor, Tensor]:
    """Return when each of `(T, views)` was taken, and the time of each frame, from 0 to 1.

    Only a continuous scan tells the former. Frames that came ready-made count as instants.
    """
    frames, views = scan.geometry.angles_rad.shape
    if scan.periodic and scan.phase is not None:
        return scan.phase.cpu().float(), torch.arange(frames) / frames
    if scan.view_index is None:
        order = torch.arange(frames)[:, None].expand(frames, views)
    else:
        order = scan.acquisition_order()
        if scan.timing and scan.timing.seconds is not None:
            order = torch.from_numpy(
                scan.timing.seconds / (scan.timing.step or np.ptp(scan.timing.seconds) / frames)
            )[order]
    order = order - order.min()
    times = ((order + 0.5) / (order.max() + 1)).float()
    return times, times.mean(1)


def modes_of(scan: Scan, jumps: Sequence[float], anchored: bool) -> Modes:
    """Return those of a scan's paths, with its signal if it has one."""
    signal = None
    if scan.timing and scan.timing.signal is not None and not scan.periodic:
        times, places = np.unique(view_times(scan)[0].numpy(), return_index=True)
        signal = times, scan.timing.signal[scan.acquisition_order().numpy().flat[places]]
    return Modes(scan.periodic, scan.sinogram.device, signal, jumps, anchored)


def by_instant(scan: Scan, most: int, jumps: Sequence[float] = ()) -> tuple[Scan, Tensor]:
    """Return the measured views, each once, in frames of nearly the same time, and those times.

    No frame spans a jump or a pause.
    """
    when, order = view_times(scan)[0].flatten()[scan.distinct_views()].sort(stable=True)
    joined = scan.joined()
    counts = when.unique_consecutive(return_counts=True)[1]
    angles = joined.geometry.angles_rad[0]
    if len(order) > 1 and np.median(np.abs(np.diff(angles[order.numpy()]))) < SLOW_TURN:
        most = INSTANTS[1]
    if len(counts) > most:
        groups = math.ceil(len(when) / math.ceil(len(when) / most))
        borders = [
            torch.linspace(0, len(when), groups + 1).round().long(),
            torch.searchsorted(when, when.new_tensor(jumps)),
        ]
        if scan.timing and not scan.periodic:
            borders.append(
                torch.searchsorted(joined.acquisition_order()[0], torch.from_numpy(scan.timing.pauses))
            )
        counts = torch.cat(borders).unique().diff()
    picks, real = map(torch.from_numpy, Frames.in_turn(counts.tolist()).padded())
    grouped = joined.regroup(order[picks])
    weights = real.to(grouped.sinogram).view(*real.shape, *[1] * (grouped.sinogram.ndim - 2))
    if grouped.ray_weights is not None:
        weights = weights * grouped.ray_weights
    return replace(grouped, ray_weights=weights), (when[picks] * real.float()).sum(1) / counts


def sides(shape: tuple[int, ...]) -> list[int]:
    """Return the longest side of the image at each level. The last is its own."""
    first = min(COARSEST[len(shape)], max(shape))
    last = max(shape)
    count = max(1, math.ceil(math.log(last / first) / math.log(RATIO)))
    return [round(first * (last / first) ** (n / count)) for n in range(count + 1)]


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch has instants that are spread over the scan.

    Attributes:
        roots: They are the square roots of the rays' weights.
        blurs: A matrix for each of the detector's axes hides the pixels of a coarse level.
    """

    projector: Projector
    data: Tensor
    roots: Tensor
    times: Tensor
    blurs: list[Tensor]

    def misfit(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean squared residual, and its gradient in the frames."""
        residual = self._blurred(self.projector(frames).sub_(self.data).mul_(self.roots))
        pull = (self._blurred(residual) * self.roots).mul_(2 / residual.numel())
        return residual.square().mean(), self.projector.adjoint(pull)

    def _blurred(self, views: Tensor) -> Tensor:
        return along_each_axis(self.blurs, views) if self.blurs else views


def level(scan: Scan, side: int, speed: float, backend: str, jumps: Sequence[float] = ()) -> list[Batch]:
    """Return the views for a grid with this longest side, on a detector that is binned to match.

    `speed` is that of the fastest matter, in half-widths a scan. The frames' values count per half-width.
    """
    g = scan.geometry
    zoom = max(g.image_shape) / side
    half_width = max(g.image_shape) * g.pixel_size / 2
    shape = tuple(math.ceil(n / zoom - 1e-6) for n in g.image_shape)
    factor = max(1, int(zoom * g.bins_a_pixel + 1e-3))
    instants = min(max(math.ceil(speed * side / 2 / SMEAR), INSTANTS[0]), INSTANTS[1])
    instants = INSTANTS[1] if scan.timing and scan.timing.signal is not None else instants
    coarse, times = by_instant(binned(scan, factor), instants, jumps)
    g = replace(coarse.geometry, image_shape=shape, pixel_size=zoom * g.pixel_size)
    assert coarse.ray_weights is not None
    roots = (coarse.ray_weights / coarse.ray_weights.mean()).sqrt()
    blurs = [_blur(size, roots) for size in roots.shape[2:] if zoom > 1]
    count = math.ceil(g.frames / max(PIXELS // math.prod(shape), BATCH))
    return [
        Batch(
            Projector(g[first::count], backend),
            coarse.sinogram[first::count] * half_width,
            roots[first::count] / half_width,
            times[first::count].to(roots),
            blurs,
        )
        for first in range(count)
    ]


def _blur(size: int, like: Tensor) -> Tensor:
    """Return the matrix that spreads each value on a line of the detector over its neighbours."""
    places = torch.arange(size).to(like)
    return (2 - (places[:, None] - places).abs()).relu() / 4
