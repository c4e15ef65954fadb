"""Tell whether any image at all could explain the data. If none can, the geometry is wrong, or worse.

A coarse reconstruction with hardly any prior answers that before the long work begins, for every method.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import torch

from mrlr_torch.corrections.axis import mismatch_of_opposites
from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.coarse import Coarse, pooled, thinned
from mrlr_torch.corrections.significance import CLEAR, FEWEST
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.errors import InputError
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import MOST_GATHERED, SAMPLE, Views
from mrlr_torch.solvers import reconstruct

log = logging.getLogger(__name__)

SIDE = {2: 28, 3: 16}
"""The check bins an image or a volume to this many bins across the field of view."""

VIEWS = {2: 90, 3: 36}
"""The check takes this many views of each frame of an image or a volume."""

FINENESS = 1.5
"""A bin is this many pixels wide. Pixels as wide as bins would leave a misfit of their own."""

FRAMES = 3
"""The check takes this many frames, so that one unusual frame does not decide."""

ITERATIONS = 40
"""After this many iterations, a coarse image leaves little that it could explain."""

SUSPECT = 0.06
"""Beam hardening, scatter and some motion within a frame leave less than this share of the data."""

TRUNCATED = 2.0
"""A sample that does not fit the image may leave this many times `SUSPECT`, as no grid may hold it."""

BETTER = 0.7
"""Another geometry is taken to be the true one if it leaves under this share of the misfit."""


def warn_of_misfit(
    whole: FramedViews, extent: Extent | None, backend: str, device: torch.device
) -> str | None:
    """Warn if the model cannot fit the scan, and return the warning. A few views of a few frames tell."""
    some = thinned(whole, VIEWS[len(whole.geometry.image_shape)], FRAMES)
    factor = math.ceil((math.prod(some.data_shape) / MOST_GATHERED) ** (1 / (len(some.data_shape) - 2)))
    if whole.views.bins < 2 * FEWEST or not some.measured_views().any():
        return None
    if not (scan := some.read(some.geometry.binned(factor)).to(device)).sinogram.any():
        return None
    if warning := _wrong_sense(scan, whole.views, extent, backend) or _no_fit(scan, extent, backend):
        log.warning("%s", warning)
    return warning


def _no_fit(scan: Scan, extent: Extent | None, backend: str) -> str | None:
    g = scan.geometry
    misfit, noise = _misfit(scan, extent, backend)
    log.debug("a coarse image leaves %.4f of the data, whose noise is %.4f", misfit, noise)
    if not misfit > max(SUSPECT * (1 if extent is None else TRUNCATED), CLEAR * noise):
        return None
    causes = ["wrong angles", "a misplaced rotation axis (--axis)"]
    causes += ["rows and bins that are exchanged (--axis-direction, --order)"]
    causes += ["wrong distances or a curved detector (--detector)"] * (not g.parallel)
    causes += ["a tilted axis or detector (--calibrate)", "a helix (--rise)"] * (g.rows is not None)
    return (
        f"no image fits the data: {misfit:.0%} of them is left where noise explains {noise:.1%}, so the "
        f"result is likely wrong. Check for {', '.join(causes)}, or motion within a frame (see --window)"
    )


def _wrong_sense(scan: Scan, views: Views, extent: Extent | None, backend: str) -> str | None:
    """Only the slant of a fan's rays tells the sense of rotation. In a parallel beam it mirrors the image."""
    if views.focus is None or not views.geometry.orbit.steady:
        return None
    some = np.flatnonzero(views.seen)[:: 1 + len(views) * views.bins // SAMPLE]
    middle = central_views(views.take(some))
    lines = middle.read().values[:, 0]
    angles = middle.angles

    def by_opposite_rays(sense: int) -> float:
        return mismatch_of_opposites(lines, sense * angles, views.focus, views.axis) ** 0.5

    def by_fit(sense: int) -> float:
        beam = replace(central_plane(middle.geometry), angles_rad=sense * angles)
        fan = Scan(torch.from_numpy(lines)[None].to(scan.sinogram), beam)
        return _misfit(pooled(fan, VIEWS[2]), extent, backend)[0]

    try:
        ours, other = map(by_opposite_rays, (1, -1))
    except InputError:  # less than a turn
        ours, other = map(by_fit, (1, -1))
    log.debug("the misfit is %.4f, and %.4f the other way round", ours, other)
    if not other < BETTER * ours:
        return None
    return (
        f"the sample seems to turn the other way: with the angles negated, the views disagree "
        f"{ours / other:.1f} times less. Reverse the sign of the angles, or mirror the detector"
    )


@torch.no_grad()
def _misfit(scan: Scan, extent: Extent | None, backend: str) -> tuple[float, float]:
    """Return what a coarse image leaves of the data, and what their noise alone would, as shares of them."""
    reach = float(np.abs(scan.geometry.ray_distances()).max())
    radius = max([reach + abs(scan.geometry.orbit.centre), *(extent.halves[-2:] if extent else ())])
    side = round(SIDE[len(scan.geometry.image_shape)] * (radius / reach) ** 0.5)
    coarse = Coarse.of(scan, radius, side, FINENESS).scan
    operator = coarse.operator(backend)
    data = coarse.sinogram
    image = reconstruct(
        operator, data, ray_weights=coarse.ray_weights, iterations=ITERATIONS, tolerance=0
    ).image
    noise = scan.noise() * (data.numel() / scan.sinogram.numel()) ** 0.5
    return float(coarse.residual(operator(image))), noise / float(data.square().mean().sqrt())
