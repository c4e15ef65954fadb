"""Keep when each view of a scan was taken, and what was logged with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.units import stretch_of_views

PAUSE = 8.0
"""A gap of more than this many usual steps between two views is a pause. A few lost views make none."""

EVEN = 1.25
"""Frames are evenly spaced unless a gap differs from the usual one by more than this factor."""

SHORTEST_GAP = 1 / 8
"""In `closeness`, a gap between two frames counts as at least this share of the usual gap."""


@dataclass(frozen=True, eq=False)
class Timing:
    """When each view was taken and what was logged with it, in the order of acquisition.

    Attributes:
        seconds: `(views,)`, when each view was taken.
        signal: `(views,)`, a load, a pressure or the like that drives the sample.
        seams: The views that begin another part of a series, an unknown time after the part before.
    """

    seconds: NDArray | None = None
    signal: NDArray | None = None
    seams: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in "seconds", "signal":
            if (values := getattr(self, name)) is not None:
                values = np.asarray(values, np.float64).ravel()
                object.__setattr__(self, name, values)
                _require_finite(name, values)
        if self.seconds is not None:
            require_clock(self.seconds)

    def require_views(self, count: int) -> None:
        """Refuse arrays that are too short for `count` views."""
        for name in "seconds", "signal":
            if (values := getattr(self, name)) is not None and len(values) < count:
                raise InputError(f"the timing has the {name} of {len(values)} views, but there are {count}")

    def of(self, views: range) -> "Timing":
        """Return the timing of these views alone."""
        seconds = None if self.seconds is None else self.seconds[views]
        signal = None if self.signal is None else self.signal[views]
        seams = tuple(seam - views.start for seam in self.seams if seam in views[1:])
        return Timing(seconds, signal, seams)

    @cached_property
    def step(self) -> float:
        """The usual seconds from a view to the next, or 0 if they are unknown or the frames are instants."""
        if self.seconds is None or len(self.seconds) < 2:
            return 0.0
        return float(np.median(np.diff(self.seconds)))

    @cached_property
    def pauses(self) -> NDArray:
        """The numbers of the views that come right after a pause."""
        if self.seconds is None or not self.step:
            return np.zeros(0, int)
        return 1 + np.flatnonzero(np.diff(self.seconds) > PAUSE * self.step)

    def cuts(self, numbers: NDArray, window: int) -> NDArray:
        """Return the places among these views that no window of this length may span.

        A seam counts as a pause, unless the window is longer than every part.
        """
        for borders in np.union1d(self.pauses, self.seams), self.pauses:
            places = np.searchsorted(numbers, borders)
            longest = np.diff([0, *places, len(numbers)]).max()
            if longest >= window or window > len(numbers):
                return places
        raise InputError(
            f"a window of {window} views would span a pause, since at most {longest} lie between two; "
            "give a shorter one, or --times none"
        )

    def facts(self) -> dict[str, object]:
        """Return named facts, for people to read."""
        facts: dict[str, object] = {}
        if self.seconds is not None:
            facts["time"] = " to ".join(f"{round(end, 6):.15g} s" for end in self.seconds[[0, -1]])
        if self.seconds is not None and len(self.pauses):
            longest = np.diff(self.seconds).max()
            facts["pauses"] = f"{len(self.pauses)}, of up to {longest:.4g} s"
        if self.signal is not None:
            facts["signal"] = f"{self.signal.min():.6g} to {self.signal.max():.6g}"
        return facts


def require_clock(seconds: NDArray) -> None:
    """Refuse times that are not finite, or that run backwards."""
    _require_finite("seconds", seconds)
    backwards = np.diff(seconds) < 0
    if backwards.any():
        first = backwards.argmax()
        was, now = seconds[first : first + 2]
        raise InputError(f"the times run backwards after view {first}, from {was:.15g} s to {now:.15g} s")


def _require_finite(name: str, values: NDArray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"view {np.isfinite(values).argmin()} has no finite value for the {name}")


def views_in(name: str, length: int | str, angles_rad: NDArray, timing: Timing | None) -> int:
    """Return the number of views in a window or a stride.

    Args:
        name: What an error calls the length, such as "the window".
        length: A number of views, or text such as "180deg" or "2s".
        angles_rad: The scan's angles, in the order of acquisition.
        timing: The scan's times, which a length in seconds needs.

    >>> views_in("the window", "180deg", np.deg2rad(np.arange(720) % 360), None)
    180
    """
    value, unit = stretch_of_views(name, length)
    if unit == "views":
        return int(value)
    step = np.rad2deg(usual_step(angles_rad)) if unit == "deg" else (timing or Timing()).step
    if not step:
        lack = "the views do not turn" if unit == "deg" else "the views have no times; give them with --times"
        raise InputError(f"{name} is {length}, but {lack}")
    if value < step / 2:
        raise InputError(
            f"{name} of {length} is shorter than the {step:.4g} {unit} from one view to the next"
        )
    return max(1, round(value / step))


def closeness(times: NDArray | None) -> NDArray | None:
    """Return a factor on the difference from each frame to the next, or None if they are evenly spaced.

    `times` has one time a frame. The factor is 1 / √(gap / usual gap), since a random change grows with the
    square root of the time that has passed.
    """
    if times is None or len(times) < 3:
        return None
    gaps = np.diff(times)
    usual = np.median(gaps)
    if not usual > 0:
        return None
    ratios = np.append(gaps / usual, 1).clip(min=SHORTEST_GAP)
    return None if np.abs(np.log(ratios)).max() < np.log(EVEN) else ratios**-0.5
