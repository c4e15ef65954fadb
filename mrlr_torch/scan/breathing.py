"""Find a signal that rises and falls with a periodic motion, from the projections alone.

If the object is still, the m-th moment of a view has no harmonic of the angle above the m-th (Helgason and
Ludwig). What is left of the moments without those harmonics is motion and noise. Back-projected, it is
much the same image from every angle, times the signal: a principal component. In a volume the moment
of order 0, row by row, is the Amsterdam shroud.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import hilbert
from scipy.sparse.linalg import svds
from scipy.special import betainc
from torch.nn.functional import adaptive_avg_pool2d

from mrlr_torch.errors import InputError
from mrlr_torch.scan.views import MOST_GATHERED, Views

HARMONICS = (4, 6, 9)
"""So many harmonics are removed, each number in turn.

More allow finer moments, but need more cycles a turn.
"""

SPARE = 3
"""This many harmonics beyond the highest moment go too.

The detector's taper adds two, and a fan's slant one.
"""

GUARD = 2
"""This many more harmonics are removed to see whether a signal is the rotation's."""

OWN = 0.5
"""A signal that is not the rotation's keeps this share of its power without `GUARD` more harmonics."""

LEAK = 0.03
"""A still pattern, such as a gear, leaks less than this share of what varies with it into the moments."""

LASTING = 0.6
"""A signal's median power is at least this share of its mean.

A passing event leaves ripples that die away.
"""

FEWEST_BINS = 2
"""There are at least this many bins for each harmonic, so that the bins resolve the moments."""

BANDS = 16
"""The rows are cut into this many bands, which are narrow enough to follow a diaphragm."""

ENOUGH_BINS = 32
"""A long scan is binned to save memory, but keeps this many bins, which resolve every moment that is used."""

COMPONENTS = 3
"""Noise from a flickering source may be stronger than the periodic motion."""

FAINTEST = 1e-3
"""Sampling a still object's edges makes the moments vary by less than this share of their size."""

FEWEST_CYCLES = 4
"""With fewer cycles than this in the scan, a period cannot be told from a drift."""

FEWEST_VIEWS = 4
"""With fewer views than this in a cycle, a period cannot be told from noise."""

UNEVEN = 1.4
"""Breaths are longer or shorter than the usual one by up to this factor."""

CLEAR = 0.65
"""At least this share of a periodic signal's power lies at its period."""

CHANCE = 1e-7
"""Noise may pass for a periodic signal with this probability."""

SWEEPS = 10
"""The refinement passes over the views this many times."""

DAMPING = 0.1
"""Views that show under this share of the usual motion are drawn towards 0."""

BLIND = np.pi * (np.arange(6) + 0.5) / 6
"""At these angles a component may have changed its sign, if the motion ran along the rays there."""

BETTER = 0.9
"""A fit is better if it leaves under this share of the misfit. Fits to noise differ by less."""

OFFSET = 0.15
"""A detector whose axis is this share of its width from the centre is offset, as for a half fan."""

ROUND = 0.1
"""Motion along a line has less than this share of its greatest power at the angle that shows least."""

EXACT = 1e-5
"""Singular values under this share of the largest are dropped."""

DRIFT = 2e-4
"""Harmonics that grow in time get this factor.

They then count only where they differ clearly from steady ones, as over several turns.
"""


@dataclass(frozen=True, eq=False)
class Breathing:
    """This is a breathing signal, of either sign.

    Attributes:
        signal: One value for each instant from the first view to the last.
        attenuation: For each instant, the part of a view's sum that the angle does not explain.
        period: The usual period, in views.
        clarity: The share of the signal's power, less its noise, that lies near that period.
        circles: Whether the matter goes round in the plane. Circling one way then looks just like circling
            the other way two cycles a turn faster, and the signal has the period between the two.
    """

    signal: NDArray
    attenuation: NDArray
    period: float
    clarity: float
    circles: bool


def find_breathing(views: Views) -> Breathing:
    """Return the periodic signal in views that were taken at rising whole times."""
    angles = views.angles
    times = views.times
    rows = min(BANDS, len(views.rows))
    size = rows, min(views.bins, max(ENOUGH_BINS, MOST_GATHERED // (len(views) * rows)))
    bands = views.each(
        lambda block: adaptive_avg_pool2d(torch.from_numpy(block.values), size).double().numpy()
    )
    if abs(views.geometry.axis_offset_bins) > OFFSET * views.bins and (found := _in_totals(bands, views)):
        return found
    for harmonics in HARMONICS:
        possible = len(times) >= FEWEST_VIEWS * harmonics and bands.shape[-1] >= FEWEST_BINS * harmonics
        if possible and (found := _beyond(harmonics, bands, angles, times)):
            return found
    raise InputError(
        f"the {len(times)} views show no period apart from the rotation's, so their phase cannot be "
        "found; give it with --phase FILE, or use --window if the motion does not repeat"
    )


def _in_totals(bands: NDArray, views: Views) -> Breathing | None:
    """Return the signal on an offset detector, where matter leaves the view and higher moments mislead.

    The total of each band follows the matter's rise and fall with the same sign from every side.
    """
    times = views.times
    totals = bands.sum(2)
    instants = np.arange(times[0], times[-1] + 1)
    for harmonics in (each for each in HARMONICS if len(times) >= FEWEST_VIEWS * (each + GUARD)):
        still, nearly_still = (_turning(views.angles, times, n) for n in (harmonics, harmonics + GUARD))
        courses, sizes, _ = np.linalg.svd(left := _without(still, totals), full_matrices=False)
        period, clarity = _period(signal := np.interp(instants, times, course := courses[:, 0]))
        clear = clarity > CLEAR and FEWEST_VIEWS <= period <= len(signal) / FEWEST_CYCLES
        own = (
            sizes[0] > FAINTEST * np.linalg.norm(totals) and np.sum(_without(nearly_still, course) ** 2) > OWN
        )
        if clear and own and _lasts(signal, period) and not _jumps(course, still):
            return Breathing(signal, np.interp(instants, times, left.sum(1)), period, clarity, False)
    return None


def _beyond(harmonics: int, bands: NDArray, angles: NDArray, times: NDArray) -> Breathing | None:
    """Return the periodic signal that is left without this many harmonics of the angle, if there is one."""
    still, nearly_still = (_turning(angles, times, n) for n in (harmonics, harmonics + GUARD))
    polynomials = _polynomials(bands.shape[-1], harmonics - SPARE)
    left = _without(still, bands)
    moments = left @ polynomials
    instants = np.arange(times[0], times[-1] + 1)
    floor = FAINTEST * float(np.linalg.norm(bands @ polynomials))
    for component in _components(_back_project(moments, angles), floor):
        course = _course(component, moments, still, angles)
        signal = np.interp(instants, times, course)
        period, clarity = _period(signal)
        if len(signal) < FEWEST_CYCLES * period and clarity:
            return None  # a drift, which the rotation makes periodic in the weaker components
        if period < FEWEST_VIEWS or clarity < CLEAR:
            moments = _deflated(moments, course)
            continue
        in_step = np.tensordot(hilbert(signal)[times - times[0]], left, 1)
        smooth = np.linalg.norm(in_step @ polynomials) ** 2 > LEAK * np.linalg.norm(in_step) ** 2
        own = np.sum(_without(nearly_still, course) ** 2) > OWN
        if smooth and own and _lasts(signal, period) and not _jumps(course, still):
            steady = _turning(angles, times, harmonics, drift=0)  # it takes less of the signal with it
            course, _ = _refined(course, _without(steady, bands @ polynomials), steady, angles)
            if _period(fuller := np.interp(instants, times, course))[1] > CLEAR:
                signal = fuller
            attenuation = np.interp(instants, times, left.sum((1, 2)))
            return Breathing(signal, attenuation, period, clarity, _circles(left @ polynomials, angles))
    return None


def _circles(moments: NDArray, angles: NDArray) -> bool:
    """Return whether the motion is mostly sideways, and yet shows from every angle."""
    powers = moments[2:] ** 2 - np.mean(np.diff(moments, 2, 0) ** 2, 0) / 6  # without that of the noise
    design = _waves(angles[2:], range(0, 3, 2))
    mean, cosine, _, sine = np.linalg.lstsq(design, powers[..., 1], rcond=EXACT)[0]
    swing = np.hypot(cosine, sine).sum()
    return bool(
        mean.sum() > powers[..., 0].mean(0).sum() and mean.sum() - swing > ROUND * (mean.sum() + swing) > 0
    )


def _polynomials(bins: int, order: int) -> NDArray:
    """Return orthonormal `(bins, order + 1)`. They fade out at the ends, where matter may leave the view."""
    places = (2 * np.arange(bins) + 1) / bins - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(places, order) * (1 - places**2)[:, None])[0]


def _waves(angles: NDArray, orders: range) -> NDArray:
    """Return cosines and sines, as `(views, 2 × orders)`."""
    arguments = np.outer(angles, orders)
    return np.hstack([np.cos(arguments), np.sin(arguments)])


def _image_waves(angles: NDArray, order: int) -> NDArray:
    """Return the harmonics that an image gives the moment of this order."""
    return _waves(angles, range(order % 2, order + 1, 2))


def _turning(angles: NDArray, times: NDArray, harmonics: int, drift: float = DRIFT) -> NDArray:
    """Return orthonormal columns that span the angle's harmonics, and their steady growth in time."""
    waves = _waves(angles, range(harmonics + 1))
    ramp = (times - times.mean()) / times.std()
    columns, sizes, _ = np.linalg.svd(np.hstack([waves, drift * ramp[:, None] * waves]), full_matrices=False)
    return columns[:, sizes > EXACT * sizes[0]]


def _without(columns: NDArray, values: NDArray) -> NDArray:
    return values - np.tensordot(columns, np.tensordot(columns.T, values, 1), 1)


def _back_project(moments: NDArray, angles: NDArray) -> NDArray:
    """Return `(views, coefficients)`: each view's moments times the harmonics that an image can give them."""
    parts = []
    for order in range(moments.shape[-1]):
        waves = _image_waves(angles, order)
        parts.append(moments[:, :, order, None] * waves[:, None] / np.linalg.norm(waves[0]))
    return np.concatenate(parts, -1).reshape(len(angles), -1)


def _components(images: NDArray, floor: float) -> Iterator[NDArray]:
    """Return the unit courses in time of the principal components above `floor`, the strongest first."""
    if np.linalg.norm(images) > floor:
        courses, sizes, _ = svds(images, COMPONENTS, v0=np.ones(min(images.shape)))
        yield from (courses[:, n] for n in np.argsort(-sizes) if sizes[n] > floor)


def _course(component: NDArray, moments: NDArray, still: NDArray, angles: NDArray) -> NDArray:
    """Return the component refined, with its sign changed at one angle if that fits clearly better."""
    course, misfit = _refined(component, moments, still, angles)
    others = (_refined(component * np.sign(np.sin(angles - at)), moments, still, angles) for at in BLIND)
    other, least = min(others, key=lambda fit: fit[1])
    return other if least < BETTER * misfit else course


def _refined(course: NDArray, moments: NDArray, still: NDArray, angles: NDArray) -> tuple[NDArray, float]:
    """Fit moments = course × an image's moments, each in turn. Gives the course and the misfit.

    A principal component fades at the angles that show little of the motion, and this course does not.
    """
    for _ in range(SWEEPS):
        pattern = np.empty_like(moments)
        for order in range(moments.shape[-1]):
            waves = _image_waves(angles, order)
            moving = _without(still, course[:, None] * waves)
            pattern[..., order] = waves @ np.linalg.lstsq(moving, moments[..., order], rcond=EXACT)[0]
        left = moments - _without(still, course[:, None, None] * pattern)
        seen = np.sum(pattern**2, (1, 2))
        course = (course * seen + np.sum(left * pattern, (1, 2))) / (seen + DAMPING * seen.mean())
        course = (course - course.mean()) / np.linalg.norm(course - course.mean())
    return course, float(np.linalg.norm(left))


def _deflated(moments: NDArray, course: NDArray) -> NDArray:
    """Return the moments without the one pattern that follows this course most, such as a flicker's."""
    pattern = np.tensordot(course, moments, 1)
    return moments - np.tensordot(moments, pattern)[:, None, None] * pattern / np.sum(pattern**2)


def _lasts(signal: NDArray, period: float) -> bool:
    """Tell whether the oscillation goes on through most of the scan."""
    slow = gaussian_filter1d(signal, period / 2)
    power = gaussian_filter1d(gaussian_filter1d(signal - slow, period / 8) ** 2, period / 2)
    return bool(np.median(power) > LASTING * power.mean())


def _jumps(course: NDArray, still: NDArray) -> bool:
    """Tell whether one step explains most of it. Without the still harmonics, a step looks like a wave."""
    course = _without(still, course)
    sizes = np.arange(1, len(course)) - np.sum(still.cumsum(0)[:-1] ** 2, 1)
    return bool((course.cumsum()[:-1] ** 2 > OWN * sizes * (course @ course)).any())


def _period(signal: NDArray) -> tuple[float, float]:
    """Return the period with the most power near it, and its share of all but the noise. Noise gets 0."""
    power = np.abs(np.fft.rfft(signal)[1:]) ** 2
    cycles = np.arange(1, len(power) + 1)
    first = np.ceil(cycles / UNEVEN).astype(int)
    last = np.minimum(cycles * UNEVEN, cycles[-1]).astype(int)
    excess = power - np.median(power) / np.log(2)  # white noise's power is exponentially distributed
    sums = np.r_[0, excess.cumsum()]
    best = np.argmax(sums[last] - sums[first - 1])
    band = (cycles >= first[best]) & (cycles <= last[best])
    period = float(len(signal) / np.average(cycles[band], weights=power[band]))
    if betainc((~band).sum(), band.sum(), power[~band].sum() / power.sum()) > CHANCE:
        return period, 0.0
    return period, float(excess[band].sum() / (excess[band].sum() + max(excess[~band].sum(), 0)))
