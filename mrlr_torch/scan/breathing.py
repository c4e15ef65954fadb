"""Find a signal that rises and falls with a periodic motion, from the projections alone.

If the object is static, the m-th moment of a view has no harmonic of the angle above the m-th (Helgason and
Ludwig). What is left of the moments without those harmonics is motion and noise. Back-projected, it is
much the same image from every angle, times the signal: a principal component. In a volume the moment
of order 0, row by row, is the Amsterdam shroud.

A course is one value for each view. The moments are `(views, bands of rows, orders)`.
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
from mrlr_torch.scan.views import MOST_GATHERED, Block, Views

HARMONICS = (4, 6, 9)
"""The numbers of harmonics of the angle that are removed, each number being tried in turn.

More harmonics allow finer moments, but need more cycles a turn.
"""

SPARE_HARMONICS = 3
"""The highest moment lies this far below the highest harmonic that is removed.

The taper at the detector's ends adds two harmonics to a moment, and a fan's slant one.
"""

GUARD_HARMONICS = 2
"""This many more harmonics are removed to see whether a signal comes from the rotation."""

MIN_OWN_POWER = 0.5
"""A signal that is not the rotation's keeps this share of its power without the `GUARD_HARMONICS`."""

MAX_STEP_POWER = 0.5
"""A signal is a jump, and no oscillation, if one step in time explains more than this share of its power."""

LEAK = 0.03
"""A static pattern, such as a gear, leaks less than this share of what varies with it into the moments."""

LASTING = 0.6
"""A lasting signal's median power is above this share of its mean. A passing event's ripples die away."""

MIN_BINS_A_HARMONIC = 2
"""The detector needs this many bins for each harmonic, so that the bins resolve the moments."""

MIN_VIEWS_A_HARMONIC = 4
"""The scan needs this many views for each harmonic that is removed."""

BANDS = 16
"""The rows are cut into this many bands, which are narrow enough to follow a diaphragm."""

ENOUGH_BINS = 32
"""A long scan is binned to save memory, but keeps this many bins, which resolve every moment that is used."""

COMPONENTS = 3
"""This many principal components are tried, since a source's flicker may be stronger than the motion."""

FAINTEST = 1e-3
"""Sampling a static object's edges makes the moments vary by less than this share of their size."""

MIN_CYCLES = 4
"""With fewer cycles than this in the scan, a period cannot be told from a slow change."""

MIN_VIEWS_A_CYCLE = 4
"""With fewer views than this in a cycle, a period cannot be told from noise."""

UNEVEN = 1.4
"""Breaths are longer or shorter than the usual one by up to this factor."""

MIN_CLARITY = 0.65
"""At least this share of a periodic signal's power lies near its period."""

CHANCE = 1e-7
"""Noise may pass for a periodic signal with this probability."""

SWEEPS = 10
"""The refinement of a signal passes over the views this many times."""

DAMPING = 0.1
"""The signal is drawn towards 0 in views that show under this share of the usual motion."""

BLIND_ANGLES = np.pi * (np.arange(6) + 0.5) / 6
"""The angles at which a component may change its sign, if the motion ran along the rays there."""

BETTER = 0.9
"""A fit is better if it leaves under this share of the misfit. Fits to noise differ by less."""

MIN_HALF_FAN_OFFSET = 0.15
"""A detector is offset, as for a half fan, if the axis is over this share of its width from its centre."""

ROUND = 0.1
"""Motion along a line has less than this share of its greatest power at the angle that shows least."""

SINGULAR_CUTOFF = 1e-5
"""Singular values under this share of the largest are dropped."""

GROWTH_FACTOR = 2e-4
"""The factor on the harmonics that grow steadily in time, beside the constant harmonics.

The growing harmonics then pass the `SINGULAR_CUTOFF` only where they differ clearly from the constant ones,
as over several turns.
"""


@dataclass(frozen=True, eq=False)
class Breathing:
    """A breathing signal, whose sign is arbitrary.

    Attributes:
        signal: One value for each instant from the first view to the last.
        attenuation: For each instant, the part of a view's sum that the angle does not explain.
        period: The usual period, in views.
        clarity: The share of the signal's power, less its noise, that lies near that period.
        circles: Whether the motion goes round in the plane. Circling one way then looks just like circling
            the other way two cycles a turn faster, and the signal has the period between the two.
    """

    signal: NDArray
    attenuation: NDArray
    period: float
    clarity: float
    circles: bool


def find_breathing(views: Views) -> Breathing:
    """Return the periodic signal in views whose `times` are rising whole numbers."""
    angles = views.angles
    times = views.times
    rows = min(BANDS, len(views.rows))
    bins = min(views.bins, max(ENOUGH_BINS, MOST_GATHERED // (len(views) * rows)))

    def binned(block: Block) -> NDArray:
        return adaptive_avg_pool2d(torch.from_numpy(block.values), (rows, bins)).double().numpy()

    bands = views.each(binned)
    is_offset = abs(views.geometry.axis_offset_bins) > MIN_HALF_FAN_OFFSET * views.bins
    if is_offset and (found := _in_totals(bands, views)):
        return found
    for harmonics in HARMONICS:
        possible = len(times) >= MIN_VIEWS_A_HARMONIC * harmonics and bins >= MIN_BINS_A_HARMONIC * harmonics
        if possible and (found := _in_moments(harmonics, bands, angles, times)):
            return found
    raise InputError(
        f"the {len(times)} views show no period apart from the rotation's, so their phase cannot be "
        "found; give it with --phase FILE, or use --window if the motion does not repeat"
    )


def _in_totals(bands: NDArray, views: Views) -> Breathing | None:
    """Return the signal on an offset detector, where the object leaves the view and higher moments mislead.

    The total of each band of rows follows the object's rise and fall with the same sign from every side.
    """
    times = views.times
    totals = bands.sum(2)
    instants = np.arange(times[0], times[-1] + 1)
    for harmonics in HARMONICS:
        if len(times) < MIN_VIEWS_A_HARMONIC * (harmonics + GUARD_HARMONICS):
            continue
        static = _static_basis(views.angles, times, harmonics)
        guarded = _static_basis(views.angles, times, harmonics + GUARD_HARMONICS)
        left = _without(static, totals)
        courses, sizes, _ = np.linalg.svd(left, full_matrices=False)
        course = courses[:, 0]
        signal = np.interp(instants, times, course)
        period, clarity = _period(signal)
        clear = clarity > MIN_CLARITY and MIN_VIEWS_A_CYCLE <= period <= len(signal) / MIN_CYCLES
        strong = sizes[0] > FAINTEST * np.linalg.norm(totals)
        own = np.sum(_without(guarded, course) ** 2) > MIN_OWN_POWER
        if clear and strong and own and _lasts(signal, period) and not _jumps(course, static):
            return Breathing(signal, np.interp(instants, times, left.sum(1)), period, clarity, False)
    return None


def _in_moments(harmonics: int, bands: NDArray, angles: NDArray, times: NDArray) -> Breathing | None:
    """Return the periodic signal that the moments keep without this many harmonics of the angle, if any."""
    static = _static_basis(angles, times, harmonics)
    guarded = _static_basis(angles, times, harmonics + GUARD_HARMONICS)
    polynomials = _polynomials(bands.shape[-1], harmonics - SPARE_HARMONICS)
    left = _without(static, bands)
    moments = left @ polynomials
    instants = np.arange(times[0], times[-1] + 1)
    floor = FAINTEST * float(np.linalg.norm(bands @ polynomials))
    for component in _components(_back_project(moments, angles), floor):
        course = _course(component, moments, static, angles)
        signal = np.interp(instants, times, course)
        period, clarity = _period(signal)
        if len(signal) < MIN_CYCLES * period and clarity:
            return None  # a slow change, which the rotation makes periodic in the weaker components
        if period < MIN_VIEWS_A_CYCLE or clarity < MIN_CLARITY:
            moments = _deflated(moments, course)
            continue
        in_step = np.tensordot(hilbert(signal)[times - times[0]], left, 1)
        smooth = np.linalg.norm(in_step @ polynomials) ** 2 > LEAK * np.linalg.norm(in_step) ** 2
        own = np.sum(_without(guarded, course) ** 2) > MIN_OWN_POWER
        if smooth and own and _lasts(signal, period) and not _jumps(course, static):
            constant = _static_basis(angles, times, harmonics, growth=0)  # removes less of the signal
            course, _ = _refined(course, _without(constant, bands @ polynomials), constant, angles)
            fuller = np.interp(instants, times, course)
            _, fuller_clarity = _period(fuller)
            if fuller_clarity > MIN_CLARITY:
                signal = fuller
            attenuation = np.interp(instants, times, left.sum((1, 2)))
            return Breathing(signal, attenuation, period, clarity, _circles(left @ polynomials, angles))
    return None


def _circles(moments: NDArray, angles: NDArray) -> bool:
    """Return whether the motion is mostly sideways, and yet shows from every angle."""
    powers = moments[2:] ** 2 - np.mean(np.diff(moments, 2, 0) ** 2, 0) / 6  # without that of the noise
    design = _waves(angles[2:], range(0, 3, 2))
    mean, cosine, _, sine = np.linalg.lstsq(design, powers[..., 1], rcond=SINGULAR_CUTOFF)[0]
    swing = np.hypot(cosine, sine).sum()
    sideways = mean.sum()
    mostly_sideways = sideways > powers[..., 0].mean(0).sum()
    return bool(mostly_sideways and sideways - swing > ROUND * (sideways + swing) > 0)


def _polynomials(bins: int, order: int) -> NDArray:
    """Return orthonormal polynomials `(bins, order + 1)`, tapered at the ends, where the object may leave."""
    places = (2 * np.arange(bins) + 1) / bins - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(places, order) * (1 - places**2)[:, None])[0]


def _waves(angles: NDArray, orders: range) -> NDArray:
    """Return cosines and sines, as `(views, 2 × orders)`."""
    arguments = np.outer(angles, orders)
    return np.hstack([np.cos(arguments), np.sin(arguments)])


def _image_waves(angles: NDArray, order: int) -> NDArray:
    """Return the harmonics that an image gives the moment of this order."""
    return _waves(angles, range(order % 2, order + 1, 2))


def _static_basis(angles: NDArray, times: NDArray, harmonics: int, growth: float = GROWTH_FACTOR) -> NDArray:
    """Return orthonormal columns that span the angle's harmonics, and their steady growth in time."""
    waves = _waves(angles, range(harmonics + 1))
    ramp = (times - times.mean()) / times.std()
    columns, sizes, _ = np.linalg.svd(np.hstack([waves, growth * ramp[:, None] * waves]), full_matrices=False)
    return columns[:, sizes > SINGULAR_CUTOFF * sizes[0]]


def _without(columns: NDArray, values: NDArray) -> NDArray:
    """Return `values` less their projection onto orthonormal `columns`, along the first axis."""
    return values - np.tensordot(columns, np.tensordot(columns.T, values, 1), 1)


def _back_project(moments: NDArray, angles: NDArray) -> NDArray:
    """Return `(views, coefficients)`: each view's moments times the harmonics that an image can give them."""
    parts = []
    for order in range(moments.shape[-1]):
        waves = _image_waves(angles, order)
        parts.append(moments[:, :, order, None] * waves[:, None] / np.linalg.norm(waves[0]))
    return np.concatenate(parts, -1).reshape(len(angles), -1)


def _components(images: NDArray, floor: float) -> Iterator[NDArray]:
    """Yield the unit courses of the principal components above `floor`, the strongest first."""
    if np.linalg.norm(images) > floor:
        courses, sizes, _ = svds(images, COMPONENTS, v0=np.ones(min(images.shape)))
        yield from (courses[:, n] for n in np.argsort(-sizes) if sizes[n] > floor)


def _course(component: NDArray, moments: NDArray, static: NDArray, angles: NDArray) -> NDArray:
    """Return the component refined, with its sign changed at one angle if that fits clearly better."""
    course, misfit = _refined(component, moments, static, angles)
    flipped = (component * np.sign(np.sin(angles - blind)) for blind in BLIND_ANGLES)
    fits = (_refined(start, moments, static, angles) for start in flipped)
    other, least = min(fits, key=lambda fit: fit[1])
    return other if least < BETTER * misfit else course


def _refined(course: NDArray, moments: NDArray, static: NDArray, angles: NDArray) -> tuple[NDArray, float]:
    """Fit moments = course × an image's moments, by alternating steps, and return the course and the misfit.

    A principal component fades at the angles that show little of the motion, and this course does not.
    """
    for _ in range(SWEEPS):
        pattern = np.empty_like(moments)
        for order in range(moments.shape[-1]):
            waves = _image_waves(angles, order)
            moving = _without(static, course[:, None] * waves)
            pattern[..., order] = (
                waves @ np.linalg.lstsq(moving, moments[..., order], rcond=SINGULAR_CUTOFF)[0]
            )
        left = moments - _without(static, course[:, None, None] * pattern)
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


def _jumps(course: NDArray, static: NDArray) -> bool:
    """Tell whether one step explains most of a course. Less the static harmonics, a step looks periodic."""
    course = _without(static, course)
    sizes = np.arange(1, len(course)) - np.sum(static.cumsum(0)[:-1] ** 2, 1)
    return bool((course.cumsum()[:-1] ** 2 > MAX_STEP_POWER * sizes * (course @ course)).any())


def _period(signal: NDArray) -> tuple[float, float]:
    """Return the period with the most power near it, and its `Breathing.clarity`, which is 0 for noise."""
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
