"""Prepare the data of the motion fit for each level of resolution, from coarse to fine.

The fit groups the views into instants. All views of an instant are predicted from one rendered frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.corrections.coarse import binned
from mrlr_torch.geometry.binning import ROUNDING_PIXELS
from mrlr_torch.methods.motion.deformation import Modes, along_each_axis
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.frames import Frames

COARSEST_SIDE = {2: 24, 3: 16}
"""The pixels along the longest side at the coarsest level, by the image's number of axes.

On so coarse a grid, a body that crosses the whole image is still found.
"""

MAX_LEVEL_RATIO = 1.6
"""The largest ratio between the sides of successive levels."""

INSTANTS = (24, 128)
"""The fewest and the most instants. Between them, a scan gets as many as `MAX_BLUR_PIXELS` asks for."""

SMALL_STEP_RAD = math.radians(10)
"""A scan whose median step between views is smaller than this angle gets the most instants.

In such a scan, the later views of an instant have both turned and moved further. That would pass for a
displacement along the rays.
"""

MAX_BLUR_PIXELS = 0.8
"""The object moves by at most this many pixels within an instant.

That blurs a third as much as linear interpolation.
"""

PIXELS = 300_000
"""The pixels that are rendered at once. A batch takes as many instants as have this many in all."""

BATCH = 4
"""The fewest instants of a batch. With fewer, its gradient would tell nothing of their order."""


def view_times(scan: Scan) -> tuple[Tensor, Tensor]:
    """Return the times of the views as `(T, views)` and those of the frames as `(T,)`, from 0 to 1.

    Only a continuous scan has a time for each view. In frames that came ready-made, all views of a frame
    count as simultaneous. The times of a periodic scan are its phases.
    """
    frames, views = scan.geometry.angles_rad.shape
    if scan.periodic and scan.phase is not None:
        return scan.phase.cpu().float(), torch.arange(frames) / frames
    if scan.view_index is None:
        order = torch.arange(frames)[:, None].expand(frames, views)
    else:
        order = scan.acquisition_order()
        if scan.timing and scan.timing.seconds is not None:
            step = scan.timing.step or np.ptp(scan.timing.seconds) / frames
            order = torch.from_numpy(scan.timing.seconds / step)[order]
    order = order - order.min()
    times = ((order + 0.5) / (order.max() + 1)).float()
    return times, times.mean(1)


def modes_of(scan: Scan, freedom: Freedom) -> Modes:
    """Return the temporal modes of a scan's deformation field. They include its logged signal, if any."""
    signal = None
    if scan.timing and scan.timing.signal is not None and not scan.periodic:
        times, places = np.unique(view_times(scan)[0].numpy(), return_index=True)
        signal = times, scan.timing.signal[scan.acquisition_order().numpy().flat[places]]
    return Modes(scan.periodic, scan.sinogram.device, signal, freedom.jumps, freedom.anchored, freedom.blocks)


def by_instant(scan: Scan, most: int, jumps: Sequence[float] = ()) -> tuple[Scan, Tensor]:
    """Return a scan whose frames are the instants, and the mean time of each instant.

    Each measured view is in one instant, and short instants are padded with views of weight 0. There are
    about `most` instants or fewer, unless the steps are below `SMALL_STEP_RAD`. None spans a jump or a pause.
    """
    when, order = view_times(scan)[0].flatten()[scan.distinct_views()].sort(stable=True)
    joined = scan.joined()
    counts = when.unique_consecutive(return_counts=True)[1]
    angles = joined.geometry.angles_rad[0]
    if len(order) > 1 and np.median(np.abs(np.diff(angles[order.numpy()]))) < SMALL_STEP_RAD:
        most = max(most, INSTANTS[1])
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
    """Return the image's longest side at each level, in pixels. The last level has the full size."""
    first = min(COARSEST_SIDE[len(shape)], max(shape))
    last = max(shape)
    count = max(1, math.ceil(math.log(last / first) / math.log(MAX_LEVEL_RATIO)))
    return [round(first * (last / first) ** (n / count)) for n in range(count + 1)]


@dataclass(frozen=True, eq=False)
class InstantBatch:
    """The instants of one step of the fit, which are spread over the whole scan.

    Attributes:
        projector: The projector of these instants' views, on the level's grid.
        data: The views of these instants, on the binned detector.
        root_weights: The square roots of the rays' weights.
        times: The mean time of each instant.
        blurs: One smoothing matrix for each axis of the detector, or none at full size. Smoothing the
            residual hides the pixels of a coarse level.
    """

    projector: Projector
    data: Tensor
    root_weights: Tensor
    times: Tensor
    blurs: list[Tensor]

    def misfit(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean squared residual, and its gradient in the frames."""
        residual = self._blurred(self.projector(frames).sub_(self.data).mul_(self.root_weights))
        gradient = (self._blurred(residual) * self.root_weights).mul_(2 / residual.numel())
        return residual.square().mean(), self.projector.adjoint(gradient)

    def _blurred(self, views: Tensor) -> Tensor:
        return along_each_axis(self.blurs, views) if self.blurs else views


def level(
    scan: Scan, side: int, speed: float, backend: str, freedom: Freedom, batch: int
) -> list[InstantBatch]:
    """Return the batches of one level, with the detector binned to match the level's pixels.

    The batches take frames whose values are attenuation per half-width.

    Args:
        scan: The scan at full size.
        side: The pixels along the image's longest side at this level.
        speed: The speed of the object's fastest part, in half-widths a scan.
        backend: The projector's back end.
        freedom: The model's form. No instant spans a jump, and each block of time gets the fewest instants.
        batch: The fewest instants of a batch.
    """
    g = scan.geometry
    zoom = max(g.image_shape) / side
    half_width = max(g.image_shape) * g.pixel_size / 2
    shape = tuple(math.ceil(n / zoom - ROUNDING_PIXELS) for n in g.image_shape)
    factor = max(1, int(zoom * g.bins_a_pixel + 1e-3))
    instants = min(max(math.ceil(speed * side / 2 / MAX_BLUR_PIXELS), INSTANTS[0]), INSTANTS[1])
    if scan.timing and scan.timing.signal is not None:
        instants = INSTANTS[1]
    instants = max(instants, freedom.blocks * INSTANTS[0])
    coarse, times = by_instant(binned(scan, factor), instants, freedom.jumps)
    g = replace(coarse.geometry, image_shape=shape, pixel_size=zoom * g.pixel_size)
    assert coarse.ray_weights is not None
    root_weights = (coarse.ray_weights / coarse.ray_weights.mean()).sqrt()
    blurs = [_blur(size, root_weights) for size in root_weights.shape[2:] if zoom > 1]
    count = math.ceil(g.frames / max(PIXELS // math.prod(shape), batch))
    return [
        InstantBatch(
            Projector(g[first::count], backend),
            coarse.sinogram[first::count] * half_width,
            root_weights[first::count] / half_width,
            times[first::count].to(root_weights),
            blurs,
        )
        for first in range(count)
    ]


def _blur(size: int, like: Tensor) -> Tensor:
    """Return the matrix that smooths a line of the detector with the kernel (1/4, 1/2, 1/4)."""
    places = torch.arange(size).to(like)
    return (2 - (places[:, None] - places).abs()).relu() / 4
