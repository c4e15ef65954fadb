"""Sparse stencils, as the kernels for the deformation field's bending take them on both devices."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Taps(NamedTuple):
    """The non-zero entries of some stencils, as offsets into one flat field and their weights.

    Stencil s has the entries from `starts[s]` to `starts[s + 1]`.
    """

    starts: NDArray
    offsets: NDArray
    weights: NDArray

    @staticmethod
    def of(stencils: NDArray, counts: tuple[int, ...]) -> "Taps":
        """Return the taps of `(stencils, components, 3, ...)`, with offsets from a stencil's first corner."""
        entries = stencils.nonzero()
        owners, *places = entries
        offsets = np.ravel_multi_index(places, (stencils.shape[1], *counts))
        return Taps(np.searchsorted(owners, np.arange(len(stencils) + 1)), offsets, stencils[entries])
