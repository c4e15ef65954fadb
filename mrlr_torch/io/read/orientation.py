"""Set stored images upright, when a file states how they lie to the rotation axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Orientation:
    """How stored images lie to the rotation axis.

    Exchanging and reversing their axes leaves a roll of at most 45°, which the geometry has to model.

    Attributes:
        steps: `(2, 2)`. The directions of the next stored column and of the next stored row, each as its
            parts across the rotation axis and along it.

    >>> lying = Orientation.of_axis(85)
    >>> lying.fields(), round(lying.roll_deg, 6)
    ({'axis_direction': 'horizontal', 'mirrored': False, 'upside_down': True}, -5.0)
    """

    steps: NDArray

    @staticmethod
    def of_axis(degrees: float) -> "Orientation":
        """Return the orientation of images whose axis is turned from their y axis towards their -x axis."""
        cos = np.cos(np.deg2rad(degrees))
        sin = np.sin(np.deg2rad(degrees))
        return Orientation(np.array([[cos, -sin], [sin, cos]]))

    @property
    def horizontal(self) -> bool:
        """Whether the rotation axis is nearer to the stored rows than to the columns."""
        return bool(abs(self.steps[0, 1]) > abs(self.steps[1, 1]))

    @property
    def roll_deg(self) -> float:
        """The `detector_roll` of the upright images."""
        across, along = self.for_bins_and_rows(self.steps)[1]
        return float(np.rad2deg(np.arctan(across / along)))

    def for_bins_and_rows(self, pair: Any) -> Any:
        """Return a pair of values for the stored x and y as the pair for a geometry's bins and rows."""
        return pair[::-1] if self.horizontal else pair

    def fields(self) -> dict[str, Any]:
        """Return the fields of a `Recording` that exchange and reverse the images' axes."""
        bin_step, row_step = self.for_bins_and_rows(self.steps)
        return {
            "axis_direction": "horizontal" if self.horizontal else "vertical",
            "mirrored": bool(bin_step[0] < 0),
            "upside_down": bool(row_step[1] < 0),
        }
