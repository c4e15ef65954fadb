"""The one check for all that the model lacks: whether images can predict the views as well as noise allows.

A coarse reconstruction answers that before the long work begins, for every method. If its misfit stands
clearly above the noise, the check says by how much, where the misfit lies, and what may mend it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mrlr_torch.corrections.axis import mismatch_of_opposites
from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.coarse import pooled, thinned
from mrlr_torch.corrections.coarse_fit import CoarseFit
from mrlr_torch.corrections.effects import SLIGHT
from mrlr_torch.corrections.misfit_patterns import Pattern, is_confined, strongest_pattern
from mrlr_torch.corrections.significance import FEWEST
from mrlr_torch.corrections.speed import WIDEST_STEP_RAD
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.angles import are_even, turned, usual_step
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import MOST_GATHERED, SAMPLE, Views

VIEWS = {2: 120, 3: 48}
"""The check of a 2D image or of a volume takes this many views of each frame."""

FRAMES = 4
"""The check takes this many frames, so that one unusual frame does not decide."""

FEWEST_BINS = 16
"""A scan with fewer bins than this is not checked."""

ABOVE_NOISE = 2.0
"""A misfit stands clearly above the noise at this many times its size."""

SUSPECT = 0.06
"""Beam hardening, scatter and some motion within a frame leave less than this share of the fitted views."""

SUSPECT_IF_TRUNCATED = 0.12
"""A sample that does not fit the image may leave this share, as no grid may hold it."""

SUSPECT_IF_CONFINED = 0.18
"""Small, dense parts that move within a frame may leave this share, in the few rays that cross them."""

MAIN_PART = 0.2
"""A pattern is named as the cause if it holds this share of the squared misfit. Motion mimics less."""

BETTER_GEOMETRY = 0.7
"""Another geometry is taken to be the true one if it leaves under this share of the misfit."""

VISIBLE_SMEAR_PIXELS = 4.0
"""An exposure over a whole step matters if it smears the rim of the image over more pixels than this."""


class Findings(NamedTuple):
    """What the check has to say. Each text may be empty.

    Attributes:
        warning: A misfit that may have changed the image clearly.
        note: A misfit that has changed it little.
        hint: That the views may be blurred by the stage's turn, which they cannot prove.
    """

    warning: str = ""
    note: str = ""
    hint: str = ""


def check_misfit(whole: FramedViews, extent: Extent | None, backend: str, device: torch.device) -> Findings:
    """Return what the misfit of a coarse reconstruction shows. A few frames are enough to tell.

    Args:
        whole: The corrected scan.
        extent: How far the sample reaches, if it does not fit the image.
        backend: The projector's back end.
        device: Where the coarse images are reconstructed.
    """
    frames = np.flatnonzero(whole.measured_views().any(1))
    if whole.views.bins < FEWEST_BINS or not len(frames):
        return Findings()
    some = thinned(whole, VIEWS[len(whole.geometry.image_shape)], FRAMES)
    detector_axes = len(some.data_shape) - 2
    factor = math.ceil((math.prod(some.data_shape) / MOST_GATHERED) ** (1 / detector_axes))
    scan = some.read(some.geometry.binned(factor)).to(device)
    if not scan.sinogram.any():
        return Findings()
    if warning := _wrong_sense(scan, whole.views, extent, backend):
        return Findings(warning)
    if scan.measured_views().sum() < FEWEST * scan.geometry.frames:  # such frames fit any views
        return Findings()

    fit = CoarseFit.of(scan, extent, backend)
    pattern = strongest_pattern(fit, frames[evenly(len(frames), FRAMES)], whole.views.axis)
    findings = _judged(fit, pattern, truncated=extent is not None)
    return findings._replace(hint=_hint_at_exposure(whole.views, fit, backend))


def _judged(fit: CoarseFit, pattern: Pattern | None, truncated: bool) -> Findings:
    """Return the warning or the note that a fit's misfit and its strongest pattern call for.

    Few views cannot predict all detail of others. So a misfit on held-out views counts only if it has a
    pattern, or if the images do not even fit the views that they were made from.
    """
    noise = fit.share_of_data(fit.noise)
    held_out = fit.misfit(fit.held_out)
    if not held_out > ABOVE_NOISE * noise:
        return Findings()
    amount = f"held-out views are missed by {held_out:.0%}, where noise explains {noise:.1%}"
    suspect = max(SUSPECT, ABOVE_NOISE * noise)
    confined = pattern is None and is_confined(fit)
    tolerated = max(suspect, truncated * SUSPECT_IF_TRUNCATED, confined * SUSPECT_IF_CONFINED)
    fitted = fit.misfit(~fit.held_out, levelled=True)
    verdict = f"no image fits the data: {amount}, so the result is likely wrong"

    if pattern and pattern.squares > MAIN_PART * np.sum(fit.residual**2):
        effect = fit.effect(pattern.squares)
        located = f"Much of it lies {pattern.place}, and could change the image by about {effect:.0%}"
        if fitted > tolerated:
            return Findings(f"{verdict}. {located}. {pattern.remedy}")
        text = f"{amount}. {located}. {pattern.remedy}"
        return Findings(note=text) if effect < SLIGHT else Findings(text)
    if fitted > tolerated:
        return Findings(f"{verdict}. It has no clear pattern, so {_causes(fit.scan.geometry)}")
    if fitted > suspect and confined:
        place = "few rays, as when small parts move within a frame; a shorter --window follows them"
    elif fit.unsteadiness() > suspect:
        place = "the level of whole views, as when a wide sample or the beam changes within a frame"
    else:
        return Findings()
    return Findings(note=f"{amount}. Much of it lies in {place}")


def _causes(g: Geometry) -> str:
    """Return the advice for a misfit that may have any cause."""
    causes = [
        "wrong angles",
        "a misplaced rotation axis (--axis)",
        "views that are shifted (--calibrate shifts)",
        "rows and bins that are exchanged (--axis-direction, --order)",
    ]
    if not g.parallel:
        causes.append("wrong distances or a curved detector (--detector)")
    if g.rows is not None:
        causes += ["a tilted axis or detector (--calibrate)", "a helix (--rise)"]
    return f"check for {', '.join(causes)}, or motion within a frame (see --window)"


def _hint_at_exposure(views: Views, fit: CoarseFit, backend: str) -> str:
    """Return a hint if the stage may have turned steadily, and so far in each step that it would matter.

    No misfit can prove that blur, since the views are those of an image that is smeared along circles.
    """
    g = views.geometry
    step = usual_step(views.angles)
    turns_steadily = g.orbit.steady and are_even(turned(views.angles), views.times) and step < WIDEST_STEP_RAD
    smear_pixels = step * max(g.image_shape[-2:]) / 2
    if g.exposure or not turns_steadily or smear_pixels < VISIBLE_SMEAR_PIXELS:
        return ""
    effect = fit.effect_of_exposure(step, backend)
    if effect < SLIGHT:
        return ""
    return (
        f"the views lie {np.rad2deg(step):.3g}° apart. If the stage kept turning during each exposure, a "
        f"blur that grows with the radius has changed the image by about {effect:.0%}; --exposure models it"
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
        fit = CoarseFit.of(pooled(fan, VIEWS[2]), extent, backend)
        return fit.misfit(~fit.held_out)

    try:
        as_stated, negated = map(by_opposite_rays, (1, -1))
    except InputError:  # less than a turn
        as_stated, negated = map(by_fit, (1, -1))
    if not negated < BETTER_GEOMETRY * as_stated:
        return None
    return (
        f"the sample seems to turn the other way: with the angles negated, the views disagree "
        f"{as_stated / negated:.1f} times less. Reverse the sign of the angles, or mirror the detector"
    )
