"""Spot two mistakes that a flag mends: several turns stated as one, and a curved detector taken for flat."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft

from mrlr_torch.corrections.significance import CLEAR, FEWEST, significant
from mrlr_torch.corrections.static_image import Still
from mrlr_torch.geometry.angles import are_even, turned
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.scan.views import Views

SIDE = 32
"""The views are binned to this many bins before they are compared."""

VIEWS = 200
"""The angles are judged on at most this many views."""

WIDE_FAN = 0.5
"""Detectors are curved only for fans wider than about this many radians. Narrower ones would not show it."""


def true_turn(views: Views) -> str | None:
    """Return a warning if the views repeat after other angles than a turn, and fit an image better so."""
    if not views.geometry.orbit.steady:
        return None
    turn = turned(views.angles)
    if min(len(views), views.bins) < 2 * FEWEST or not are_even(turn, views.times) or not views.seen.all():
        return None
    lines = Still.of(views, g := central_plane(views.geometry), SIDE, len(views), bands=FEWEST // 2).data
    period = _period(lines[:, 0].transpose(0, 1).flatten(1).double().numpy())
    if (
        period is None
        or abs((ratio := 2 * np.pi / abs(period * turn[-1] / (len(turn) - 1))) - 1) < 1 / FEWEST**2
    ):
        return None
    stated = Still.of(views, g, SIDE, VIEWS, bands=1)
    if not CLEAR * stated.under(replace(g, angles_rad=ratio * turn)).misfit() < stated.misfit():
        return None
    start = np.rad2deg(views.angles[0])
    span = np.sign(turn[-1]) * len(views) / period
    span = whole if abs(span - (whole := round(2 * span) / 2)) < 0.5 / period else span
    return (
        f"the views repeat every {period:.1f}, so they seem to make {abs(span):.3g} turns. "
        "--angles spans all the views, whatever the --window, so it cannot be right; "
        f"give --angles {start:g}:{start + 360 * span:.6g}"
    )


def curved_detector(views: Views) -> str | None:
    """Return a warning if the views of a wide fan fit an image clearly better with their bins on an arc."""
    g = views.geometry
    if (
        g.curved
        or not g.orbit.steady
        or views.bins < WIDE_FAN * (views.focus or np.inf)
        or len(views) < FEWEST**2
    ):
        return None
    still = Still.of(views, g, 2 * SIDE, VIEWS, bands=1)
    fan = central_plane(g)
    if g.orbit.source and g.orbit.source.real:
        return None
    flat, curved = (
        each.fit(each.data)[1][0, 0] for each in (still, still.under(Setup(curved=True).applied_to(fan, 0)))
    )
    gains = np.array([float(part.sum()) for part in (flat**2 - curved**2).tensor_split(2 * FEWEST)])
    proved = gains.mean() > significant(1, len(gains) - 1) * gains.std(ddof=1) / len(gains) ** 0.5
    if not (proved and CLEAR * gains.sum() > float((flat - curved).square().sum())):
        return None
    return "the views fit better if the detector is an arc about the source; if it is, give --detector curved"


def _period(lines: NDArray) -> float | None:
    """Return the least lag after which `(views, values)` come back most of the way to where they were."""
    lines, count = lines - lines.mean(0), len(lines)
    products = irfft((np.abs(rfft(lines, 2 * count, axis=0)) ** 2).sum(1))[:count]
    squares = np.r_[0, (lines**2).sum(1).cumsum()]
    lags = np.arange(count - max(FEWEST, count // FEWEST))
    apart = (squares[count - lags] + squares[-1] - squares[lags] - 2 * products[lags]) / (count - lags)
    apart -= apart[1]  # the noise's share
    dips = 1 + np.flatnonzero((apart[1:-1] <= apart[:-2]) & (apart[1:-1] < apart[2:]))
    heights = np.maximum.accumulate(apart)
    if not len(dips := dips[(dips >= FEWEST) & (CLEAR * apart[dips] < heights[dips])]):
        return None
    first = dips[apart[dips] <= apart[dips].min() + heights[-1] / FEWEST**2][0]
    lag = first * (turns := max(1, (len(apart) - first // 2) // first // 2))
    lag += int(apart[lag - turns : lag + turns + 1].argmin()) - turns
    before, at, after = apart[min(lag, len(apart) - 2) + np.arange(-1, 2)]
    return float(lag + np.clip((before - after) / (2 * (before - 2 * at + after) + 1e-30), -0.5, 0.5)) / turns
