"""Sparse stencils, as the kernels for the paths' bending take them on both devices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Taps(NamedTuple):
    """Stencil s has the entries from `starts[s]` to `starts[s + 1]`, as offsets into one flat field."""

    starts: NDArray
    offsets: NDArray
    weights: NDArray

    @staticmethod
    def of(stencils: NDArray, counts: tuple[int, ...]) -> "Taps":
        """Return the taps of `(stencils, components, 3, ...)`, with offsets from a stencil's first corner."""
        owners, *places = entries = stencils.nonzero()
        offsets = np.ravel_multi_index(places, (stencils.shape[1], *counts))
        return Taps(np.searchsorted(owners, np.arange(len(stencils) + 1)), offsets, stencils[entries])
