"""The measured curves, and their table."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Curves:
    """The mean of each region in each frame, as `measure` returns it.

    Attributes:
        regions: The number of each region: its label, or its place among the boxes, from 1.
        time: `(T,)`, the time of each frame.
        time_unit: "seconds", "views" for a scan without times, or "cycles" for phases.
        mean: `(T, regions)`, the mean attenuation per `unit`. It is NaN where a region has no pixel.
        standard_error: `(T, regions)`. It is infinite where no view of the frame determines the region.
        raw_mean: `(T, regions)`, the plain mean of the result's pixels, with the prior's bias.
        unit: The unit of length.
        materials: The attenuations of two materials, if they were given.
        doubts: Why a curve may be further off than its error bars say. Each is logged as a warning too.
    """

    regions: tuple[int, ...]
    time: NDArray
    time_unit: str
    mean: NDArray
    standard_error: NDArray
    raw_mean: NDArray
    unit: str = "pixel"
    materials: tuple[float, float] | None = None
    doubts: tuple[str, ...] = ()

    @property
    def fraction(self) -> NDArray | None:
        """`(T, regions)`, the second material's share of the volume. Noise can take it beyond 0 and 1."""
        if self.materials is None:
            return None
        first, second = self.materials
        return (self.mean - first) / (second - first)

    @property
    def fraction_standard_error(self) -> NDArray | None:
        """`(T, regions)`, the standard error of `fraction`, if the two attenuations are exact."""
        if self.materials is None:
            return None
        first, second = self.materials
        return self.standard_error / abs(second - first)

    def rows(self) -> list[dict[str, float]]:
        """Return the lines of the command's table, one for each frame and region. Frames count from 0."""
        names = ["mean", "standard_error"]
        if self.materials is not None:
            names += ["fraction", "fraction_standard_error"]
        columns = {name: getattr(self, name) for name in names}
        return [
            {"frame": frame, "time": float(self.time[frame]), "region": self.regions[place]}
            | {name: float(values[frame, place]) for name, values in columns.items()}
            for frame, place in np.ndindex(self.mean.shape)
        ]
