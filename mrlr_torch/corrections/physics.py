"""Correct beam hardening and phase contrast, whose strength only the user can give."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn, idctn

from mrlr_torch.errors import InputError

WAVELENGTH_AT_1_KEV = 1.239842e-6
"""The wavelength of a photon of 1 keV, in mm."""

REACH = 6
"""Paganin's kernel has fallen to well under 1% after this many blur lengths."""


def linearise(sinogram: NDArray, factors: tuple[float, ...]) -> NDArray:
    """Return p + c₂ p² + c₃ p³ + ... of each line integral p, where `factors` is (c₂, c₃, ...).

    The polynomial must rise over the range of the data.

    >>> linearise(np.array([0.0, 2.0]), (0.25,))
    array([0., 3.])
    """
    polynomial = np.polynomial.Polynomial([0, 1, *factors])
    if polynomial.deriv()(np.linspace(0, max(sinogram.max(), 0))).min() <= 0:
        raise InputError(
            f"the polynomial of hardening {','.join(f'{c:g}' for c in factors)} falls before it reaches the "
            f"largest line integral, {sinogram.max():.3g}; its first factor is usually small and positive"
        )
    return np.polynomial.polynomial.polyval(sinogram, polynomial.coef.astype(sinogram.dtype))


def paganin_length(delta_over_beta: float, energy_kev: float, distance_mm: float) -> float:
    """Return the blur length of Paganin's filter, √(λ z δ / 4πβ), in mm (Paganin et al. 2002)."""
    return math.sqrt(WAVELENGTH_AT_1_KEV / energy_kev * distance_mm * delta_over_beta / (4 * math.pi))


def paganin(transmission: NDArray, length: float) -> NDArray:
    """Divide the spectrum of each `(rows, bins)` view by 1 + (length · k)². The length is in pixels.

    The views are mirrored at their edges, so that a wide sample does not wrap round.
    """
    down, across = (np.pi * np.arange(n, dtype=transmission.dtype) / n for n in transmission.shape[-2:])
    spectrum = dctn(transmission, axes=(-2, -1))
    return idctn(spectrum / (1 + length**2 * (down[:, None] ** 2 + across**2)), axes=(-2, -1))
