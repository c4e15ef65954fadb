"""Turn the sums of each region into its mean and standard error, and say what remains in doubt."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.beam_intensity import Drift
from mrlr_torch.errors import InputError, listing
from mrlr_torch.measuring.clock import Clock
from mrlr_torch.measuring.curves import Curves
from mrlr_torch.measuring.directions import widest_wedge
from mrlr_torch.measuring.evidence import NEGLIGIBLE_WEIGHT, Reconstructed
from mrlr_torch.measuring.regions import Regions
from mrlr_torch.measuring.tally import Tally
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews

OUTSIDE_ERROR = 0.1
"""The projection of the sample outside the image is known to about this share. No view can check it."""

BLUR_ERROR = 0.035
"""An edge's blur is uncertain by this share of the Laplacian. A pixel's own width gives it 1/24."""

JUMP_ERROR = 0.4
"""The value at a frame's time is off by this share of the lesser step to a neighbour, if the region jumps."""

LEAST_RESOLVED = 0.5
"""The views determine a region if they show at least this share of an error in its mean."""

LEAST_MET = 0.9
"""The views determine a region only if they meet at least this share of its pixels."""

WIDEST_WEDGE_DEG = 90
"""Frames that leave out a wider wedge of directions cannot tell a region from what lies in line with it."""

DOUBTFUL_MISFIT = 3
"""A residual of this many times the noise shows that the image or the model is poor."""

FOREIGN_MISFIT = 0.4
"""A fitted image that misses a scan by this share of its data, beyond the noise, was not made from it."""


def measure_regions(
    result: Reconstructed, regions: Regions, vouched: bool = True, progress: bool = False
) -> Curves:
    """Return the curves of the regions.

    Args:
        result: The frames and their corrected scan.
        regions: What to measure.
        vouched: Whether the scan is known to be the result's. Otherwise one that it misses is refused.
        progress: Show a progress bar.
    """
    clock = Clock.of(result.scan)
    tally = Tally.of(result, clock, regions, progress)
    residual, noise, data = tally.squares
    if not vouched and residual - noise > FOREIGN_MISFIT**2 * data:
        missed = np.sqrt((residual - noise) / data)
        raise InputError(f"the result misses this scan's views by {missed:.0%}, so it was not made from them")
    variance = (
        tally.noise * _excess_scatter(tally, result.scan.measured_views().numpy())
        + tally.unseen
        + (tally.offset_gains * _beam_offsets(result.scan)[:, None]).sum(2) ** 2
        + (OUTSIDE_ERROR * tally.outside) ** 2
        + (BLUR_ERROR * tally.curvature) ** 2
    )
    size = np.where(tally.size > 0, tally.size, np.nan)
    raw = tally.raw / size
    undetermined = (tally.resolved < LEAST_RESOLVED * tally.square) | (tally.met < LEAST_MET * tally.size)
    standard_error = np.sqrt(variance / size**2 + _jump_error(raw, clock) ** 2)
    return Curves(
        regions=regions.numbers,
        time=clock.times,
        time_unit=clock.unit,
        mean=raw + tally.corrections.sum(2) / size,
        standard_error=np.where(undetermined, np.inf, standard_error),
        raw_mean=raw,
        doubts=tuple(_doubts(result, tally, regions.numbers, undetermined)),
    )


def _excess_scatter(tally: Tally, measured: NDArray) -> NDArray:
    """Return how many times each region's views disagree more than their noise explains, but at least 1.

    That covers noise which neighbouring rays share, a flickering beam, and whatever else the model lacks.
    """
    counts = measured.sum(1)[:, None]
    about_mean = np.square(tally.corrections).sum(2) - tally.corrections.sum(2) ** 2 / counts.clip(min=1)
    by_noise = (tally.noise * (counts - 1) / counts.clip(min=1)).sum(0)
    return np.divide(about_mean.sum(0), by_noise, out=np.ones_like(by_noise), where=by_noise > 0).clip(min=1)


def _beam_offsets(scan: Scan | FramedViews) -> NDArray:
    """Return `(T, views)`: the drift that is left in the views or, without air, may be."""
    framed = FramedViews.of(_filled(scan)) if isinstance(scan, Scan) else scan
    numbers = framed.frames.padded()[0]
    drift = Drift.estimate(framed.views, however_small=True)
    if drift and drift.doubt and drift.effect:
        drift = Drift.estimate(framed.views, force=True, however_small=True)
    return drift.offsets[numbers] if isinstance(drift, Drift) else np.zeros(numbers.shape)


def _filled(scan: Scan) -> Scan:
    """Return the scan with the mean of its pixel in each masked ray. A file's are filled already."""
    if scan.ray_weights is None:
        return scan
    counted = scan.ray_weights > NEGLIGIBLE_WEIGHT * scan.ray_weights.mean()
    mean_view = (scan.data * counted).sum((0, 1)) / counted.sum((0, 1)).clamp_min(1)
    return replace(scan, sinogram=scan.data.where(counted, mean_view))


def _jump_error(raw: NDArray, clock: Clock) -> NDArray:
    """Return how far a jump within a frame may put the value at its time from the mean that its views see.

    A frame that holds a jump lies between its neighbours. So does one on a ramp, but there the third
    differences vanish.
    """
    if not clock.offsets.any():
        return np.zeros_like(raw)
    frames = np.arange(len(raw))
    before = clock.neighbours(frames, -1)
    after = clock.neighbours(frames, 1)
    steps = np.nan_to_num([raw - raw[before], raw[after] - raw])
    inner = (before != frames) & (after != frames)
    bends = (steps[1] - steps[0]) * inner[:, None]
    roughness = (np.abs(bends - bends[before]) + np.abs(bends[after] - bends)) / 2
    return JUMP_ERROR * np.minimum(np.abs(steps).min(0), roughness)


def _doubts(
    result: Reconstructed, tally: Tally, numbers: tuple[int, ...], undetermined: NDArray
) -> Iterator[str]:
    if undetermined.any():
        which = listing(np.array(numbers)[undetermined.any(0)])
        frames = listing(np.flatnonzero(undetermined.any(1)))
        yield (
            f"the views do not determine region {which} in frame {frames}: "
            "it is too small, or too few rays meet it. Its standard error there is infinite"
        )
    if result.is_wider_than_image:
        yield (
            "the sample is wider than the image, so the views do not fix the level of a mean; the error bars "
            "allow for that only roughly, and differences in time are better known than they say"
        )
    wedge = widest_wedge(result.scan.geometry, result.scan.measured_views().numpy())
    if wedge > WIDEST_WEDGE_DEG:
        yield (
            f"a frame's own views leave out {wedge:.0f}° of the directions, so a change keeps some of the "
            "prior's bias, and the error bars may be too small; a longer --window helps"
        )
    residual, noise, _ = tally.squares
    if residual > DOUBTFUL_MISFIT**2 * noise > 0:
        yield (
            f"the result misses its views by {np.sqrt(residual / noise):.1f} times their noise, so the error "
            "bars are rough; another method, lower weights or a shorter --window may fit better"
        )
