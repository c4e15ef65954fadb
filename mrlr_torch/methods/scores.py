"""Tell how good a reconstruction is."""

import logging
import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrlr_torch import metrics
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.blocks import Sliceable, blocks, evenly, fetch
from mrlr_torch.scan.base import ScanInfo

log = logging.getLogger(__name__)


DECIMALS = {"error": 4, "PSNR": 2, "SSIM": 3, "HaarPSI": 3}
"""A table shows each score with this many decimals."""

SSIM_WINDOW = 11
"""The side of the window of SSIM, in pixels. A smaller image gets no such score."""

MOST_COMPARED = 1 << 23
"""In a volume sequence with more pixels than this, SSIM and HaarPSI look at evenly spaced slices."""

COMPARED_AT_ONCE = 1 << 16
"""SSIM and HaarPSI get about this many pixels at a time."""


class Errors(NamedTuple):
    """An image's errors against its reference.

    Attributes:
        misfit, size: The sum of the squares of each frame's differences, and of its reference.
        span, peak: The range of the reference's magnitudes, and the largest of both.
    """

    misfit: Tensor
    size: Tensor
    span: float
    peak: float

    @staticmethod
    def of(image: Sliceable, reference: Sliceable) -> "Errors":
        """Return the errors of a sequence, which is read a block at a time."""
        sums = torch.zeros(2, image.shape[0], dtype=torch.float64)
        ends = []
        for index in blocks(image.shape):
            ours, theirs = (_part(array, *index) for array in (image, reference))
            sums[:, index[0]] += torch.stack([square_norm(ours - theirs, 1), square_norm(theirs, 1)])
            ours, theirs = (z.abs() if z.is_complex() else z for z in (ours, theirs))
            ends.append([float(end) for end in (theirs.min(), theirs.max(), ours.max())])
        lows, highs, our_highs = zip(*ends, strict=True)
        return Errors(sums[0], sums[1], max(highs) - min(lows), max(*highs, *our_highs))


def score(scan: ScanInfo, outcome: Outcome) -> dict[str, str]:
    """Return the cells of a table's row: errors against the reference, if one fits, and against the data."""
    scores = {"method": outcome.method.label}
    if (reference := scan.fitting_reference()) is not None:
        found = against_reference(outcome.image, reference)
        scores |= {name: f"{value:.{DECIMALS[name]}f}" for name, value in found.items()}
    residual = outcome.residual(scan)
    return scores | {
        "residual": f"{(residual.misfit.sum() / residual.size.sum()).sqrt():.4f}",
        "iterations": f"{outcome.history.get('iteration', [0])[-1]:.0f}",
        "converged": "yes" if outcome.converged else "no",
    }


def against_reference(image: Sliceable, reference: Sliceable) -> dict[str, float]:
    """Return the relative error of a sequence, and its mean PSNR, SSIM and HaarPSI."""
    errors = Errors.of(image, reference)
    pixels = math.prod(image.shape[1:])
    scores = {
        "error": float((errors.misfit.sum() / errors.size.sum()).sqrt()),
        "PSNR": float(10 * (errors.span**2 * pixels / errors.misfit).log10().mean()),
    }
    if min(image.shape[-2:]) >= SSIM_WINDOW:
        scores["SSIM"], scores["HaarPSI"] = _similarities(image, reference, errors).tolist()
    return scores


def warn_unless_converged(outcome: Outcome) -> None:
    """Warn if the last solve ran out of iterations."""
    if not outcome.converged:
        method = outcome.method
        log.warning(
            "%s did not converge within %d iterations; --iterations allows more",
            method.name,
            method.iterations,
        )


def _similarities(image: Sliceable, reference: Sliceable, errors: Errors) -> Tensor:
    """Return the mean SSIM and HaarPSI. They get a few images at a time, as each holds a dozen copies."""
    frames, *depth, height, width = image.shape
    layers = [evenly(n, max(1, MOST_COMPARED // (frames * height * width))) for n in depth]
    places = [[slice(n, n + 1) for n in place] for place in product(range(frames), *layers)]
    values = []
    step = max(1, COMPARED_AT_ONCE // (height * width))
    for first in range(0, len(places), step):
        some = places[first : first + step]
        ours, theirs = (torch.cat([_part(array, *place) for place in some]) for array in (image, reference))
        ssim = metrics.ssim(ours, theirs, errors.span)
        haarpsi = metrics.haarpsi(ours, theirs, peak=errors.peak)
        values.append(torch.stack([ssim, haarpsi]))
    return torch.cat(values, 1).flatten(1).mean(1)


def _part(array: Sliceable, *index: slice) -> Tensor:
    values = fetch(array, *index)
    return torch.from_numpy(values.astype(np.result_type(values, np.float64)))
