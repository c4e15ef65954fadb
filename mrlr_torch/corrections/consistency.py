"""Tell whether any image at all could explain the data. If none can, the geometry is wrong, or worse.

A coarse non-negative reconstruction answers that before the long work begins, for every method.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import torch

from mrlr_torch.corrections.axis import mismatch_of_opposites
from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.coarse import Coarse, coarse_image, pooled, thinned
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.errors import InputError
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import MOST_GATHERED, SAMPLE, Views

log = logging.getLogger(__name__)

SIDE = {2: 28, 3: 16}
"""The check of a 2D image or of a volume bins the views to this many bins across the field of view."""

VIEWS = {2: 90, 3: 36}
"""The check of a 2D image or of a volume takes this many views of each frame."""

FEWEST_BINS = 16
"""A scan with fewer bins than this is not checked."""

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

ABOVE_NOISE = 2.0
"""A misfit is warned of only if it is over this many times what the noise would leave."""

BETTER_GEOMETRY = 0.7
"""Another geometry is taken to be the true one if it leaves under this share of the misfit."""


def warn_of_misfit(
    whole: FramedViews, extent: Extent | None, backend: str, device: torch.device
) -> str | None:
    """Log and return a warning if no image fits the scan. A few views of a few frames are enough to tell.

    Args:
        whole: The corrected scan.
        extent: How far the sample reaches, if it does not fit the image.
        backend: The projector's back end.
        device: Where the coarse images are reconstructed.
    """
    some = thinned(whole, VIEWS[len(whole.geometry.image_shape)], FRAMES)
    if whole.views.bins < FEWEST_BINS or not some.measured_views().any():
        return None
    detector_axes = len(some.data_shape) - 2
    factor = math.ceil((math.prod(some.data_shape) / MOST_GATHERED) ** (1 / detector_axes))
    scan = some.read(some.geometry.binned(factor)).to(device)
    if not scan.sinogram.any():
        return None
    warning = _wrong_sense(scan, whole.views, extent, backend) or _no_fit(scan, extent, backend)
    if warning:
        log.warning("%s", warning)
    return warning


def _no_fit(scan: Scan, extent: Extent | None, backend: str) -> str | None:
    """Return a warning with the likely causes if a coarse image leaves too much of the data."""
    g = scan.geometry
    misfit, noise = _misfit(scan, extent, backend)
    log.debug("a coarse image leaves %.4f of the data, whose noise is %.4f", misfit, noise)
    tolerated = SUSPECT if extent is None else TRUNCATED * SUSPECT
    if not misfit > max(tolerated, ABOVE_NOISE * noise):
        return None
    causes = [
        "wrong angles",
        "a misplaced rotation axis (--axis)",
        "rows and bins that are exchanged (--axis-direction, --order)",
    ]
    if not g.parallel:
        causes.append("wrong distances or a curved detector (--detector)")
    if g.rows is not None:
        causes += ["a tilted axis or detector (--calibrate)", "a helix (--rise)"]
    return (
        f"no image fits the data: {misfit:.0%} of them is left where noise explains {noise:.1%}, so the "
        f"result is likely wrong. Check for {', '.join(causes)}, or motion within a frame (see --window)"
    )


def _wrong_sense(scan: Scan, views: Views, extent: Extent | None, backend: str) -> str | None:
    """Return a warning if the views agree clearly better with their angles negated.

    Only the slant of a fan's rays tells the sense of rotation. In a parallel beam, the wrong sense just
    mirrors the image.
    """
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
        as_stated, negated = map(by_opposite_rays, (1, -1))
    except InputError:  # less than a turn
        as_stated, negated = map(by_fit, (1, -1))
    log.debug("the misfit is %.4f, and %.4f the other way round", as_stated, negated)
    if not negated < BETTER_GEOMETRY * as_stated:
        return None
    return (
        f"the sample seems to turn the other way: with the angles negated, the views disagree "
        f"{as_stated / negated:.1f} times less. Reverse the sign of the angles, or mirror the detector"
    )


@torch.no_grad()
def _misfit(scan: Scan, extent: Extent | None, backend: str) -> tuple[float, float]:
    """Return what a coarse image leaves of the data, and what their noise alone would, as shares of them."""
    reach = float(np.abs(scan.geometry.ray_distances()).max())
    radius = max([reach + abs(scan.geometry.orbit.centre), *(extent.halves[-2:] if extent else ())])
    side = round(SIDE[len(scan.geometry.image_shape)] * (radius / reach) ** 0.5)
    coarse = Coarse.of(scan, radius, side, FINENESS).scan
    data = coarse.sinogram
    predicted = coarse.operator(backend)(coarse_image(coarse, backend, ITERATIONS))
    noise = scan.noise() * (data.numel() / scan.sinogram.numel()) ** 0.5
    return float(coarse.residual(predicted)), noise / float(data.square().mean().sqrt())
