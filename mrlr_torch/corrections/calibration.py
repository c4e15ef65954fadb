"""Turn a detector's stored values into line integrals, a block of views at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections import counts, physics
from mrlr_torch.corrections.beam_patterns import BeamPatterns
from mrlr_torch.corrections.flats import Flats
from mrlr_torch.corrections.shifts import shift_views
from mrlr_torch.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """The steps from a detector's stored values to line integrals, in the order of these attributes.

    Attributes:
        intensities: Whether the values are counts or transmission, and not line integrals already.
        dead: `(rows, bins)`, the pixels whose value only marks them as dead, if there are any.
        dark: The dark field, if there is one.
        flats: The flat fields, if there are any.
        patterns: How the beam departs from them in each view, if it does.
        shifts: `(views, 2)`: the rows and columns by which to move each view.
        blur: The length of Paganin's filter, in stored pixels, or 0.
        kept: The rows that are wanted. The others only serve the shifts and the filter.
        binning: How many rows and columns make one pixel.
        air: The line integral beside the sample, where there are no flats.
        hardening: The factors on p², p³ and so on that correct a line integral p for beam hardening.
    """

    intensities: bool
    dead: NDArray | None = None
    dark: NDArray | None
    flats: Flats | None
    patterns: BeamPatterns | None = None
    shifts: NDArray | None
    blur: float
    kept: slice
    binning: tuple[int, int]
    air: float = 0.0
    hardening: tuple[float, ...] = ()

    def __call__(self, data: NDArray, weight: NDArray, first: int) -> tuple[NDArray, NDArray]:
        """Return the line integrals and weights of `(views, rows, bins)`, which begin with view `first`."""
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise InputError(f"ray weights must be finite and not negative, but one is {weight.min():g}")
        if self.dead is not None:
            data = np.where(self.dead, np.float32("nan"), data)
            weight = weight * ~self.dead
        if self.intensities:
            flat = self.flats.at(first, len(data)) if self.flats else None
            data, alive = counts.normalise(data, flat, self.dark)
            weight = weight * alive
            if self.patterns:
                data = self.patterns.removed_from(data, weight > 0, first)
        else:
            _require_finite(data, weight, first)
        if self.shifts is not None:
            data, weight = shift_views(data, weight, self.shifts[first : first + len(data)])
        if self.blur:
            data = np.where(weight > 0, data, 0)
            counts.fill_masked(data, weight > 0)
            data = physics.paganin(data, self.blur)
        data, weight = counts.bin_pixels(data[:, self.kept], weight[:, self.kept], self.binning)
        if self.intensities:
            data, positive = counts.minus_log(data)
            weight *= positive
        data = data.astype(np.float32, copy=False)
        weight = weight.astype(np.float32, copy=False)
        counts.fill_masked(data, weight > 0)
        data -= self.air
        if self.hardening:
            data = physics.linearise(data, self.hardening)
        return data, weight


def _require_finite(data: NDArray, weight: NDArray, first_view: int) -> None:
    if np.isfinite(data).all():
        return
    bad = np.argwhere(~np.isfinite(data) & (weight > 0))
    if len(bad):
        view, _, column = bad[0]
        raise InputError(
            f"the sinogram has NaN or infinite values, the first in view {first_view + view} "
            f"at bin {column}; mend them, or mask them out with --ray-weights"
        )
