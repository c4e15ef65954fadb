"""Spot two mistakes that a flag mends: several turns stated as one, and a curved detector taken for flat."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft

from mrlr_torch.corrections.regression import Estimate
from mrlr_torch.corrections.significance import FEWEST
from mrlr_torch.corrections.static_image import CoarseViews
from mrlr_torch.geometry.angles import are_even, turned
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

MOST_VIEWS = 200
"""A static image is fitted to at most this many views."""

SMALLEST_SCAN = 16
"""The number of turns is not checked in a scan with fewer views or fewer bins than this."""

TURN_BINS = 32
"""The number of turns is checked on views that are binned to about this many bins."""

TURN_BANDS = 4
"""The views' period is looked for in this many bands of rows."""

SAME_TURN = 1 / 64
"""Views that repeat within this share of a stated turn agree with their angles."""

BETTER_ANGLES = 1 / 2
"""Other angles are named only if they leave under this share of the stated angles' misfit."""

LEAST_OVERLAP = 1 / 8
"""A lag is tried only if at least this share of the views has a partner that much later."""

RETURN = 1 / 2
"""Views have come back if their squared difference is under this share of the largest at shorter lags."""

SAME_DEPTH = 1 / 64
"""Two dips of that difference are equally deep if they differ by under this share of its largest value."""

WIDE_FAN_RAD = 0.5
"""Detectors are curved only for fans wider than about this angle. Narrower fans would not show the curve."""

CURVE_VIEWS = 64
"""The detector's shape is not checked in a scan with fewer views than this."""

CURVE_BINS = 64
"""The detector's shape is checked on views that are binned to about this many bins."""

CURVE_RUNS = 16
"""The gain of a curved detector gets its standard error from the scatter between this many runs of views."""

CURVE_GAIN = 1 / 2
"""A curved detector has to gain this share of the residual's squared change. A true curve gains all of it."""


def true_turn(views: Views) -> str | None:
    """Return a warning if the views' period is no stated turn, and they fit an image better if it is one."""
    if not views.geometry.orbit.steady:
        return None
    turn = turned(views.angles)
    if min(len(views), views.bins) < SMALLEST_SCAN or not are_even(turn, views.times) or not views.seen.all():
        return None
    g = central_plane(views.geometry)
    bands = CoarseViews.of(views, g, TURN_BINS, len(views), TURN_BANDS).data
    period = _period(bands[:, 0].transpose(0, 1).flatten(1).double().numpy())
    if period is None:
        return None
    stretch = 2 * np.pi / abs(period * turn[-1] / (len(turn) - 1))
    if abs(stretch - 1) < SAME_TURN:
        return None
    stated = CoarseViews.of(views, g, TURN_BINS, MOST_VIEWS, bands=1)
    stretched = stated.under(replace(g, angles_rad=stretch * turn))
    if not stretched.misfit() < BETTER_ANGLES * stated.misfit():
        return None

    start = np.rad2deg(views.angles[0])
    turns = np.sign(turn[-1]) * len(views) / period
    rounded = round(2 * turns) / 2
    if abs(turns - rounded) < 0.5 / period:  # within half a view
        turns = rounded
    return (
        f"the views repeat every {period:.1f}, so they seem to make {abs(turns):.3g} turns. "
        "--angles spans all the views, whatever the --window, so it cannot be right; "
        f"give --angles {start:g}:{start + 360 * turns:.6g}"
    )


def curved_detector(views: Views) -> str | None:
    """Return a warning if the views of a wide fan fit an image clearly better with their bins on an arc."""
    g = views.geometry
    if g.curved or not g.orbit.steady or len(views) < CURVE_VIEWS:
        return None
    narrow = views.bins < WIDE_FAN_RAD * (views.focus or np.inf)
    source_aside = g.orbit.source and g.orbit.source.real
    if narrow or source_aside:
        return None
    coarse = CoarseViews.of(views, g, CURVE_BINS, MOST_VIEWS, bands=1)
    arc = Setup(curved=True).applied_to(central_plane(g), 0)
    if_flat = coarse.fit().residual[0, 0]
    if_curved = coarse.under(arc).fit().residual[0, 0]
    gains = np.array([float(run.sum()) for run in (if_flat**2 - if_curved**2).tensor_split(CURVE_RUNS)])
    gain = Estimate(float(gains.sum()), float(gains.std(ddof=1)) * CURVE_RUNS**0.5, CURVE_RUNS - 1)
    change = float((if_flat - if_curved).square().sum())
    if not gain.value > max(gain.margin(), CURVE_GAIN * change):
        return None
    return "the views fit better if the detector is an arc about the source; if it is, give --detector curved"


def _period(lines: NDArray) -> float | None:
    """Return the least number of views after which `(views, values)` nearly repeat, if they do."""
    differences = _differences_by_lag(lines)
    inner = differences[1:-1]
    dips = 1 + np.flatnonzero((inner <= differences[:-2]) & (inner < differences[2:]))
    largest_so_far = np.maximum.accumulate(differences)
    dips = dips[(dips >= FEWEST) & (differences[dips] < RETURN * largest_so_far[dips])]
    if not len(dips):
        return None
    depths = differences[dips]
    first = dips[depths <= depths.min() + SAME_DEPTH * largest_so_far[-1]][0]

    # The dip after several periods gives the period more precisely, and a parabola through it more so still.
    periods = max(1, (len(differences) - first // 2) // first // 2)
    earliest = (first - 1) * periods
    lag = earliest + int(differences[earliest : earliest + 2 * periods + 1].argmin())
    before, at, after = differences[min(lag, len(differences) - 2) + np.arange(-1, 2)]
    fraction = np.clip((before - after) / (2 * (before - 2 * at + after) + TINY), -0.5, 0.5)
    return float(lag + fraction) / periods


def _differences_by_lag(lines: NDArray) -> NDArray:
    """Return for each lag the mean squared difference of views that far apart, less that of neighbours."""
    count = len(lines)
    lines = lines - lines.mean(0)
    autocorrelation = irfft((np.abs(rfft(lines, 2 * count, axis=0)) ** 2).sum(1))[:count]
    squares = np.r_[0, (lines**2).sum(1).cumsum()]
    lags = np.arange(count - max(FEWEST, int(LEAST_OVERLAP * count)))
    sums = squares[count - lags] + squares[-1] - squares[lags] - 2 * autocorrelation[lags]
    differences = sums / (count - lags)
    return differences - differences[1]  # neighbours differ mostly by noise
