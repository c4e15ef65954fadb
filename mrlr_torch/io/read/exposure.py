"""Find over which share of its step each view is exposed, if a file says that the stage turned meanwhile.

An exposure time alone does not say so, and neither does a clock beside it: a step scan has both.
"""

import logging
import re
from collections.abc import Iterable, Sequence

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import of_projections
from mrlr_torch.io.read.text import angle_unit
from mrlr_torch.io.read.tree import text, whole
from mrlr_torch.units import seconds_in

log = logging.getLogger(__name__)

_STEPWISE = re.compile(
    r"^step(ped|wise)?$|step[\W_]*(scan|and|&|by|shoot)|stop[\W_]*(and[\W_]*)?go", re.IGNORECASE
)
_CONTINUOUS = re.compile(r"(?<![a-z])(fly|continuo)", re.IGNORECASE)

_RATE_TOLERANCE = 0.05
"""The share by which a stated speed, a clock and an exposure time may disagree, as they are rounded."""

_LEAST_HINTED_SHARE = 0.5
"""A speed that nothing confirms is pointed out if it gives this share, since a fly scan's is set for one."""

_SAME_SHARE = 0.1
"""The shares of a series' parts count as one within this, since each comes from a clock of its own."""


def turns_continuously(modes: Iterable[str]) -> bool | None:
    """Tell from the texts that name a scan's mode whether the stage kept turning. None if they do not say.

    >>> turns_continuously(["tomo", "Fly scan"]), turns_continuously(["stop-go"]), turns_continuously([""])
    (True, False, None)
    """
    modes = [mode.strip() for mode in modes]
    if any(map(_STEPWISE.search, modes)):
        return False
    return True if any(map(_CONTINUOUS.search, modes)) else None


def exposed_share(
    continuous: bool | None, exposure_s: float | None, period_s: float | None, step_s: float | None = None
) -> float | None:
    """Return the share of its step over which a view is exposed, or None unless the stage turned meanwhile.

    Args:
        continuous: Whether the file calls the rotation continuous or stepwise, if it says.
        exposure_s: The exposure time of a view, if that is known.
        period_s: The time from view to view, if that is known.
        step_s: The time that one step takes at the stage's stated speed, if that is known.
    """
    if continuous is False:
        return None
    # A stage that takes the whole period for its step never rests.
    never_rests = bool(period_s and step_s and abs(period_s / step_s - 1) < _RATE_TOLERANCE)
    if not (continuous or never_rests):
        # The speed alone may be that of a step scan's moves.
        if exposure_s and step_s and not period_s and _LEAST_HINTED_SHARE <= exposure_s / step_s <= 1:
            log.warning(
                "if its stage kept turning at the stated speed, the views are blurred; --exposure %.2g "
                "allows for that",
                exposure_s / step_s,
            )
        return None
    duration = step_s if never_rests else period_s or step_s  # the speed may be one that was set afterwards
    if exposure_s and duration and exposure_s <= (1 + _RATE_TOLERANCE) * duration:
        return min(exposure_s / duration, 1.0)
    log.info("its stage turns continuously, but no exposure within a step is stated; --exposure gives it")
    return None


def swept_share(swept_deg: float, degrees: NDArray) -> float | None:
    """Return the share of the step between views at these `degrees` that an exposure sweeps, if any."""
    step = step_deg(degrees)
    if not (step and swept_deg > 0):
        return None
    if swept_deg > (1 + _RATE_TOLERANCE) * step:
        log.warning("ignoring the %g° of each exposure, which exceed the step of %g°", swept_deg, step)
        return None
    return min(swept_deg / step, 1.0)


def of_series(shares: Sequence[float | None]) -> float | None:
    """Return the one share for all the views of a series, from those that its parts state."""
    values = [share or 0.0 for share in shares]
    usual = float(np.median(values))
    if np.ptp(values) > _SAME_SHARE:
        log.warning(
            "its parts are exposed over %.2g to %.2g of their steps, but all are modelled with %.2g; "
            "--exposure gives another share",
            min(values),
            max(values),
            usual,
        )
    return usual or None


def step_deg(degrees: NDArray) -> float:
    """Return the usual step between views at these angles."""
    return float(np.rad2deg(usual_step(np.deg2rad(degrees))))


def period_of(seconds: NDArray | None) -> float | None:
    """Return the usual time from view to view, unless the clock is too coarse to tell."""
    if seconds is None or len(seconds) < 2:
        return None
    gaps = np.diff(seconds)
    return float(np.median(gaps)) if (gaps > 0).all() else None


def stated_modes(group: h5py.Group, paths: Iterable[str]) -> list[str]:
    """Return the texts of the datasets that a group has among `paths`."""
    return [text(node) for node in map(group.get, paths) if isinstance(node, h5py.Dataset)]


def stated_seconds(group: h5py.Group, path: str, projected: NDArray | None = None) -> float | None:
    """Return the projections' usual value of a duration, if the group has it in a known unit or in none."""
    value = _usual_value(group.get(path), projected)
    if not value:
        return None
    unit = hdf5.units(group[path])
    factor = seconds_in(unit) if unit else 1
    return factor and factor * value


def seconds_a_step(group: h5py.Group, paths: Iterable[str], degrees: NDArray) -> float | None:
    """Return the time of a step at the first speed among `paths`. That is in degrees a second by default."""
    for node in map(group.get, paths):
        if speed := _usual_value(node, None):
            unit = hdf5.units(node) or "deg/s"
            angle = angle_unit(unit)
            seconds = seconds_in(unit)
            if angle and seconds:
                return step_deg(degrees) * seconds / (float(np.rad2deg(speed)) if angle == "rad" else speed)
    return None


def _usual_value(node: object, projected: NDArray | None) -> float | None:
    """Return the median size of a dataset's finite numbers, if it has any."""
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf" or not node.size:
        return None
    values = of_projections(whole(node).ravel(), projected).astype(float)
    values = values[np.isfinite(values)]
    return float(np.median(np.abs(values))) if len(values) else None
