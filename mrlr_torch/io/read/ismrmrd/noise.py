"""Find the mixing of the coils that makes their noise white, from the noise scan of an ISMRMRD file."""

import logging

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.io.read.ismrmrd.file import RawFile, undiscarded

log = logging.getLogger(__name__)

SAMPLES_A_COIL = 10
"""The fewest samples of noise for each coil. Whitening by a covariance from fewer adds over 5% of noise."""

LEAST_VARIANCE_SHARE = 1e-6
"""A combination of coils with less than this share of the largest variance is dead."""


def whitener(file: RawFile, coils: int) -> Tensor | None:
    """Return the matrix `(coils, coils)` that whitens the noise, or None if the file does not tell it.

    The matrix is the inverse square root of the covariance, scaled to a mean gain of 1. For noise that is
    white already it is the identity, so the dwell time of the noise scan does not matter.
    """
    numbers = np.flatnonzero(file.is_noise & (file.field("active_channels") == coils))
    if coils == 1 or not len(numbers):
        return None
    readouts = [each.data[:, undiscarded(each)] for each in file.acquisitions(numbers)]
    noise = torch.from_numpy(np.hstack(readouts)).to(torch.complex128)
    if noise.shape[1] < SAMPLES_A_COIL * coils:
        log.info("the noise is not whitened: its %d samples are too few for %d coils", noise.shape[1], coils)
        return None
    variances, directions = torch.linalg.eigh((noise @ noise.mH).nan_to_num(0, 0, 0))
    if variances[0] <= LEAST_VARIANCE_SHARE * variances[-1]:
        log.info("the noise is not whitened: the noise scan is empty in a coil, or in a combination of coils")
        return None
    gains = variances.rsqrt()
    return (directions * gains / gains.square().mean().sqrt()) @ directions.mH
