"""Tell where the misfit of a coarse fit lies, which points to its cause and to a remedy.

Each function looks for one pattern in the residual, and tests it against the scatter of the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from mrlr_torch.corrections.axis import mirrored, on_both_sides
from mrlr_torch.corrections.coarse_fit import CoarseFit
from mrlr_torch.corrections.effects import as_in_image
from mrlr_torch.corrections.regression import by_halves
from mrlr_torch.corrections.significance import FEWEST, significant
from mrlr_torch.errors import listing

ODD_VIEW = 10.0
"""A view stands out with this many times the squared misfit of the median view. Texture gives up to 5."""

NEARBY_VIEWS = 5
"""An odd view has to stand out among this many neighbours in time, since motion spoils a run of views."""

ODD_FRAME = 4.0
"""A frame stands out with this many times the squared misfit of the median frame."""

WOBBLE_HARMONICS = 6
"""Shifts go with the angle if up to this many swings in a turn explain most of them."""

FEW_RAYS = 0.1
"""The misfit is confined if this share of the rays holds more than `MOST_OF_IT`."""

MOST_OF_IT = 2 / 3
"""Gaussian noise has 44% of its power in its largest tenth, and a misplaced edge about 60%."""


class Pattern(NamedTuple):
    """A part of the misfit that has a cause of its own.

    Attributes:
        squares: The part's sum of squares in `CoarseFit.residual`.
        place: Where it lies, as in "in single views".
        remedy: What may have caused it, and what the user can do.
    """

    squares: float
    place: str
    remedy: str


def strongest_pattern(fit: CoarseFit, frames: NDArray, axis: float) -> Pattern | None:
    """Return the pattern that explains most of the misfit, if any is proved.

    Args:
        fit: The coarse fit.
        frames: The numbers that the fit's frames have in the whole scan.
        axis: The column of the whole scan that the rotation axis faces, for the message.
    """
    found = [_in_single_views(fit), _in_shifts(fit, axis), _in_columns(fit), _in_single_frames(fit, frames)]
    return max(filter(None, found), default=None)


def is_confined(fit: CoarseFit) -> bool:
    """Return whether few rays hold most of the misfit, as when small parts move within a frame."""
    squares = np.sort(fit.residual**2, None)
    return bool(squares[-int(FEW_RAYS * len(squares)) :].sum() > MOST_OF_IT * squares.sum())


def _is_proved(by_view: NDArray) -> bool:
    """Return whether the mean of one value for each view is positive beyond chance."""
    margin = significant(freedom=len(by_view) - 1) * by_view.std() / len(by_view) ** 0.5
    return len(by_view) >= FEWEST and bool(by_view.mean() > margin)


def _in_single_views(fit: CoarseFit) -> Pattern | None:
    """Return the misfit of views that stand out. Held-out views fit less well, so they are judged apart."""
    squares = (fit.residual**2).sum((1, 2))
    numbers = fit.of_each_view(fit.scan.acquisition_order().numpy())
    in_time = np.argsort(numbers)
    odd = np.zeros(len(squares), bool)
    for group in in_time[fit.held_out[in_time]], in_time[~fit.held_out[in_time]]:
        if len(group) >= FEWEST:
            nearby = median_filter(squares[group], NEARBY_VIEWS, mode="mirror")
            odd[group] = squares[group] > ODD_VIEW * np.maximum(nearby, np.median(squares[group]))
    if not odd.any():
        return None
    return Pattern(
        float(squares[odd].sum()),
        f"in single views, such as {listing(np.unique(numbers[odd]))}",
        "Look at those views. --corrections force-zingers masks spikes, and a weight of 0 leaves a view out",
    )


def _in_shifts(fit: CoarseFit, axis: float) -> Pattern | None:
    """Return the misfit that comes from views which are shifted as a whole, if that is proved."""
    slopes = -as_in_image(fit.weights * np.gradient(fit.predicted, axis=-1))
    information = (slopes**2).sum(1, keepdims=True)
    first, second = by_halves(fit.residual, slopes, information)
    explained = first * second * information.sum((1, 2))
    if not _is_proved(explained):
        return None
    squares = float(explained.sum())
    shifts = (first + second) / 2
    if shifts.mean() ** 2 > shifts.var():
        remedy = f"The rotation axis may not face column {axis:.1f}; try --calibrate axis, or --axis"
        return Pattern(squares, "in a shift that all views share", remedy)

    phases = fit.of_each_view(fit.scan.geometry.angles_rad)[:, None] * np.arange(1 + WOBBLE_HARMONICS)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    left = shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0]
    if left.var() < shifts.var() / 2:
        remedy = "The gantry may wobble, or the whole sample move; --calibrate shifts aligns the views"
        return Pattern(squares, "in shifts that go with the angle", remedy)
    remedy = (
        "The stage may jitter, or the whole sample move; --calibrate shifts or --corrections force-jitter "
        "aligns the views, and --view-shifts takes a list"
    )
    return Pattern(squares, "in shifts from view to view", remedy)


def _in_columns(fit: CoarseFit) -> Pattern | None:
    """Return the misfit that all views have in the same columns, if that is proved.

    Only what is lopsided about the axis counts, as coarse pixels miss a tube's wall on both sides.
    """
    g = fit.scan.geometry
    if not g.orbit.steady:
        return None
    count, _, bins = fit.residual.shape
    opposite = mirrored(fit.residual.reshape(-1, bins), g.orbit.column).reshape(fit.residual.shape)
    lopsided = (fit.residual - opposite) / 2 * on_both_sides(bins, g.orbit.column)
    of_other_views = (lopsided.sum(0) - lopsided) / max(count - 1, 1)
    explained = (lopsided * of_other_views).sum((1, 2))
    if not _is_proved(explained):
        return None
    remedy = (
        "They may be stripes, which --corrections force-stripes removes, or the rotation axis may face "
        "another column (--axis)"
    )
    return Pattern(float(explained.sum()), "in columns of the detector", remedy)


def _in_single_frames(fit: CoarseFit, frames: NDArray) -> Pattern | None:
    """Return the misfit of frames that stand out.

    Only the fitted views count. Those that are held out also miss wherever the frames change fast.
    """
    own_frames = fit.of_each_view(np.arange(len(frames))[:, None])[~fit.held_out]
    squares = np.bincount(own_frames, (fit.residual[~fit.held_out] ** 2).sum((1, 2)), len(frames))
    means = squares / np.bincount(own_frames, minlength=len(frames)).clip(min=1)
    odd = means > ODD_FRAME * np.median(means)
    if not odd.any():
        return None
    return Pattern(
        float(squares[odd].sum()),
        f"in some frames and not in others, such as frame(s) {listing(frames[odd])}",
        "The sample may change fast at those times; try a shorter --window",
    )
