"""Parallel, fan and cone beams on a circle about the image's centre, with flat detectors."""

import logging
import math
from dataclasses import dataclass, fields, replace
from types import ModuleType
from typing import Any, ClassVar, Self
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.geometry.angles import look_like_degrees
from mrlr_torch.geometry.base import Geometry
from mrlr_torch.geometry.orbit import Orbit
from mrlr_torch.geometry.poses import turned_about_z

log = logging.getLogger(__name__)

_MIN_SPAN_DEG = 20
"""No scan spans fewer degrees than this, so a few whole radians are no cause for doubt."""

_judged: WeakSet["Circle"] = WeakSet()
"""The geometries whose angles span enough to be degrees, and have been checked for that."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Circle(Geometry):
    """The base of the beams on a circular orbit. Use `ParallelBeam`, `FanBeam` or `ConeBeam`.

    The detector is flat, with square pixels. Angles, offsets and distances may be tensors that require
    gradients.
    """

    curved: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check_grid()
        try:
            angles = np.atleast_2d(np.asarray(self.angles_rad, dtype=np.float64)).copy()
        except ValueError:
            raise InputError("angles must be numbers, with the same number of views in each frame") from None
        if angles.ndim != 2 or angles.size == 0:
            raise InputError(f"angles must have shape (views,) or (frames, views), not {angles.shape}")
        if not np.isfinite(angles).all():
            raise InputError(f"{np.count_nonzero(~np.isfinite(angles))} of the angles are NaN or infinite")
        self._store(
            angles_rad=angles,
            detector_pixel=require_number("detector_pixel", self.detector_pixel, above=0),
            axis_offset_bins=require_number("axis_offset_bins", self.axis_offset_bins),
        )
        self._warn_of_degrees()

    def _warn_of_degrees(self) -> None:
        """Warn if the angles look like degrees, unless they are among those of a geometry already judged."""
        angles = self.angles_rad
        if np.ptp(angles) > _MIN_SPAN_DEG:
            known = (np.isin(angles, other.angles_rad).all() for other in list(_judged))
            if look_like_degrees(angles) and not any(known):
                ends = angles.min(), angles.max()
                log.warning("the angles, %g to %g, are taken as radians but look like degrees", *ends)
            _judged.add(self)

    def ray_distances(self) -> NDArray[np.float64]:
        return (np.arange(self.bins) - (self.bins - 1) / 2 - self.axis_offset_bins) * self.detector_pixel

    @property
    def orbit(self) -> Orbit:
        (x, y, z), behind, _ = self._source_and_detector(self)
        column = (self.bins - 1) / 2 + self.axis_offset_bins
        width = self.detector_pixel
        source = None if self.parallel else complex(x, y)
        focus = None if self.parallel else (behind - y) / width
        return Orbit(0j, source, z, column + x * behind / y / width, width / self.magnification, focus)

    def take(self, picks: ArrayLike) -> Self:
        return self._changed(angles_rad=self._given().angles_rad.reshape(-1)[np.array(picks)])

    def binned(self, factor: int) -> Self:
        given = self._given()
        more_rows, more_bins = self._padding_for(factor)
        changes = {
            "bins": (self.bins + more_bins) // factor,
            "rows": self.rows and (self.rows + more_rows) // factor,
            "detector_pixel": factor * given.detector_pixel,
            "axis_offset_bins": (given.axis_offset_bins - more_bins / 2) / factor,
        }
        if hasattr(given, "plane_offset_rows"):
            changes["plane_offset_rows"] = (given.plane_offset_rows - more_rows / 2) / factor
        return self._changed(**changes)

    def turned(self, angles_rad: Any) -> Self:
        self._require_for_each_view("angles", angles_rad)
        return replace(self, angles_rad=self.angles_rad + angles_rad)

    def with_axis(self, offset_bins: float) -> Self:
        return replace(self, axis_offset_bins=offset_bins)

    def _joined(self, others: list[Geometry]) -> Geometry:
        settings = [(type(g), g.numbers()) for g in (self, *others)]
        if any(each != settings[0] for each in settings):
            return super()._joined(others)
        return replace(self, angles_rad=np.concatenate([g.angles_rad.ravel() for g in (self, *others)]))

    def _poses(self, library: ModuleType, g: Any) -> Any:
        source, depth, height = self._source_and_detector(g)
        centre = -g.axis_offset_bins * g.detector_pixel, depth, height
        pose = source, centre, (g.detector_pixel, 0, 0), (0, 0, g.detector_pixel)
        return turned_about_z(library, pose, g.angles_rad.reshape(self.angles_rad.shape))

    def _source_and_detector(self, g: Any) -> tuple[tuple, Any, Any]:
        """Return the source at angle 0, and the y and z of the detector's centre."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        rest = ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)
        return f"{type(self).__name__}({self.frames} frames × {self.views} views, {rest})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(Circle):
    """A parallel beam through an image or, with `rows`, through a volume centred on the detector's rows.

    The arguments are the attributes of `Geometry`.

    >>> ParallelBeam(angles_rad=np.zeros((4, 3)), bins=12, image_shape=(8, 8)).sinogram_shape
    (4, 3, 12)
    """

    parallel: ClassVar[bool] = True

    def _source_and_detector(self, g: Any) -> tuple[tuple, Any, Any]:
        return (0, -1, 0), 0, 0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DivergentBeam(Circle):
    """The base of `FanBeam` and `ConeBeam`, whose rays run from a point source to a flat detector.

    Attributes:
        source_origin: The distance from the source to the axis, along the detector's normal.
        origin_detector: The distance from the axis to the detector.
        source_offset: How far the source sits beside the axis, towards the higher bins.
    """

    parallel: ClassVar[bool] = False

    source_origin: float
    origin_detector: float
    source_offset: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            source_origin=require_number("source_origin", self.source_origin, above=0),
            origin_detector=require_number("origin_detector", self.origin_detector, least=0),
            source_offset=require_number("source_offset", self.source_offset),
        )
        corner = self.pixel_size * math.hypot(*self.image_shape[-2:]) / 2
        if self.source_origin <= corner:
            raise InputError(
                f"the source, {self.source_origin:g} from the axis, is inside the image, whose corners "
                f"reach {corner:g}; are source_origin and pixel_size in the same unit?"
            )

    @property
    def magnification(self) -> float:
        return 1 + self.origin_detector / self.source_origin

    def ray_distances(self) -> NDArray[np.float64]:
        length = self.source_origin + self.origin_detector
        aim = super().ray_distances() - self.source_offset
        return (self.source_offset * length + aim * self.source_origin) / np.hypot(length, aim)

    def _source_and_detector(self, g: Any) -> tuple[tuple, Any, Any]:
        return (g.source_offset, -g.source_origin, 0), g.origin_detector, 0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(DivergentBeam):
    """A fan beam through an image. The arguments are the attributes of `Geometry` and `DivergentBeam`."""

    def __post_init__(self) -> None:
        if self.rows is not None:
            raise InputError(f"a fan beam has no rows, but rows={self.rows}; use ConeBeam")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(DivergentBeam):
    """A cone beam through a volume, from a source on a circle.

    The other arguments are the attributes of `Geometry` and `DivergentBeam`, with `rows`.

    Attributes:
        source_height: How far the source's plane lies above the centre of the volume.
        plane_offset_rows: The source's plane meets the detector in row `(rows - 1) / 2 + plane_offset_rows`.
    """

    source_height: float = 0.0
    plane_offset_rows: float = 0.0

    def __post_init__(self) -> None:
        if self.rows is None:
            raise InputError("a cone beam needs rows; for one row use FanBeam")
        super().__post_init__()
        self._store(
            source_height=require_number("source_height", self.source_height),
            plane_offset_rows=require_number("plane_offset_rows", self.plane_offset_rows),
        )

    def _source_and_detector(self, g: Any) -> tuple[tuple, Any, Any]:
        source = g.source_offset, -g.source_origin, g.source_height
        return source, g.origin_detector, g.source_height - g.plane_offset_rows * g.detector_pixel
