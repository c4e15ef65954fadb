"""Where the rays go.

Axes and angles are ASTRA's 2D ones. The image is centred on the rotation axis, x grows along its
columns and y grows towards its *first* row. At angle 0 the rays travel along +y and the bins count
along +x; a growing angle turns source and detector anticlockwise. A volume is a stack of such
images, with z growing along both its slices and the detector's rows. All lengths share one unit.
"""

import logging
import math
from dataclasses import dataclass, fields
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_count, require_number

log = logging.getLogger(__name__)

_TURN = 6.4  # one turn in radians, and a little more
_NARROWEST_DEG = 20  # no scan spans less, so a few whole radians are no cause for doubt
_GOLDEN = math.pi * (3 - math.sqrt(5))  # in radians, all but the round number 2.4

_judged: WeakSet["Geometry"] = WeakSet()  # those whose angles are wide enough to be degrees


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Geometry:
    """What all beams share. Use `ParallelBeam`, `FanBeam` or `ConeBeam`.

    Attributes:
        angles_rad: `(frames, views)`. Any array-like will do, and a 1D one is a single frame.
        bins: Detector columns.
        image_shape: `(H, W)`, or `(D, H, W)` together with `rows`.
        pixel_size: The edge of a pixel or voxel.
        detector_pixel: The edge of a (square) detector pixel.
        axis_offset_bins: The rotation axis faces column `(bins - 1) / 2 + axis_offset_bins`.
        rows: Detector rows; None in 2D.
    """

    angles_rad: NDArray[np.float64]
    bins: int
    image_shape: tuple[int, ...]
    pixel_size: float = 1.0
    detector_pixel: float = 1.0
    axis_offset_bins: float = 0.0
    rows: int | None = None

    def __post_init__(self) -> None:
        angles = np.atleast_2d(np.asarray(self.angles_rad, dtype=np.float64)).copy()
        if angles.ndim != 2 or angles.size == 0:
            raise InputError(f"angles must have shape (views,) or (frames, views), not {angles.shape}")
        if not np.isfinite(angles).all():
            raise InputError(f"{np.count_nonzero(~np.isfinite(angles))} of the angles are NaN or infinite")
        if np.shape(self.image_shape) != (2 if self.rows is None else 3,):
            raise InputError(
                f"image_shape {self.image_shape} does not go with rows={self.rows}: "
                "give (H, W) without rows, or (D, H, W) with them"
            )
        self._store(
            angles_rad=angles,
            bins=require_count("bins", self.bins),
            image_shape=tuple(require_count("the image size", n) for n in self.image_shape),
            pixel_size=require_number("pixel_size", self.pixel_size, above=0),
            detector_pixel=require_number("detector_pixel", self.detector_pixel, above=0),
            axis_offset_bins=require_number("axis_offset_bins", self.axis_offset_bins),
            rows=None if self.rows is None else require_count("rows", self.rows),
        )
        self._doubt_degrees()

    def _doubt_degrees(self) -> None:
        """Warn once: a copy, or some of the views, of a geometry that has been judged stays silent."""
        angles = self.angles_rad
        if np.ptp(angles) > _NARROWEST_DEG:
            known = (np.isin(angles, other.angles_rad).all() for other in list(_judged))
            if look_like_degrees(angles) and not any(known):
                ends = angles.min(), angles.max()
                log.warning("the angles, %g to %g, are taken as radians but look like degrees", *ends)
            _judged.add(self)

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @property
    def frames(self) -> int:
        return int(self.angles_rad.shape[0])

    @property
    def views(self) -> int:
        """Views a frame."""
        return int(self.angles_rad.shape[1])

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        """`(T, H, W)` or `(T, D, H, W)`."""
        return (self.frames, *self.image_shape)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """`(T, views, bins)` or `(T, views, rows, bins)`."""
        return (self.frames, self.views, *([] if self.rows is None else [self.rows]), self.bins)

    @property
    def magnification(self) -> float:
        """How much larger an object on the axis appears on the detector."""
        return 1.0

    @property
    def axial_offsets(self) -> tuple[float, float]:
        """The height above the volume's centre of a level ray, and its row's place after the middle one."""
        return 0.0, 0.0

    def ray_distances(self) -> NDArray[np.float64]:
        """How far each column's ray passes from the axis, with the sign of its side."""
        return (np.arange(self.bins) - (self.bins - 1) / 2 - self.axis_offset_bins) * self.detector_pixel

    def vectors(self) -> NDArray[np.float64]:
        """The in-plane vectors of ASTRA's `*_vec` geometries, `(frames, views, 6)`.

        Each holds (x, y) of: the source (in a parallel beam, the direction towards it), the centre
        of the detector, and the step from one bin to the next.
        """
        cos, sin = np.cos(self.angles_rad), np.sin(self.angles_rad)
        across, along = np.stack([cos, sin], -1), np.stack([-sin, cos], -1)
        source, facing = self._ends(across, along)
        step = self.detector_pixel * across
        return np.concatenate([source, facing - self.axis_offset_bins * step, step], -1)

    def _ends(self, across: NDArray, along: NDArray) -> tuple[NDArray, NDArray]:
        """The source, and the point of the detector that faces the axis."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        rest = ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)
        return f"{type(self).__name__}({self.frames} frames × {self.views} views, {rest})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays through an image or, with `rows`, a volume centred on the detector's rows.

    >>> ParallelBeam(angles_rad=np.zeros((4, 3)), bins=12, image_shape=(8, 8)).sinogram_shape
    (4, 3, 12)
    """

    def _ends(self, across: NDArray, along: NDArray) -> tuple[NDArray, NDArray]:
        return -along, np.zeros_like(along)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelSlab(ParallelBeam):
    """Part of a parallel beam. The middle of its rows lies `height` above that of its slices."""

    height: float

    @property
    def axial_offsets(self) -> tuple[float, float]:
        return self.height, 0.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DivergentBeam(Geometry):
    """A point source and a flat detector.

    Attributes:
        source_origin: The distance from the source to the axis, along the detector's normal.
        origin_detector: The distance from the axis to the detector.
        source_offset: How far the source sits beside the axis, towards the higher bins.
    """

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
        length, aim = self.source_origin + self.origin_detector, super().ray_distances() - self.source_offset
        return (self.source_offset * length + aim * self.source_origin) / np.hypot(length, aim)

    def _ends(self, across: NDArray, along: NDArray) -> tuple[NDArray, NDArray]:
        return self.source_offset * across - self.source_origin * along, self.origin_detector * along


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(DivergentBeam):
    """A fan of rays through an image."""

    def __post_init__(self) -> None:
        if self.rows is not None:
            raise InputError(f"a fan beam has no rows, but rows={self.rows}; use ConeBeam")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(DivergentBeam):
    """A cone of rays through a volume, from a source on a circle.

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

    @property
    def axial_offsets(self) -> tuple[float, float]:
        return self.source_height, self.plane_offset_rows


def look_like_degrees(angles: NDArray) -> bool:
    """Beyond one turn in radians, and either round numbers or spread over 180 or 360."""
    span, steps = np.ptp(angles), np.diff(np.unique(angles))
    if span < _TURN or _are_round(np.rad2deg(angles)):
        return False
    goldens = (angles - angles.min()) / _GOLDEN
    if np.allclose(goldens, goldens.round(), rtol=3e-6, atol=1e-5):  # 2.4 is off by five times as much
        return False
    misses = np.subtract.outer([span, span + steps.mean(), span + np.median(steps)], [180, 360])
    # The ends are as uncertain as the steps, but views left out of even steps do not count.
    multiples = steps / steps.min()
    even = np.abs(multiples - multiples.round()).max() < 1e-6
    return _are_round(angles) or bool(np.abs(misses).min() < 1e-3 + (0 if even else min(10 * steps.std(), 5)))


def look_like_radians(angles: NDArray, stated: bool) -> bool:
    """Within one turn in radians, or round numbers only once converted. Degrees may be `stated`."""
    if _are_round(angles):
        return not stated and bool(np.ptp(angles) < _TURN)
    return len(np.unique(angles)) > 2 and (bool(np.ptp(angles) < _TURN) or _are_round(np.rad2deg(angles)))


def _are_round(angles: NDArray) -> bool:
    """Whether three or more angles all lie on a grid of twentieths, as degrees set by people do."""
    twentieths = 20 * (np.unique(angles) - angles.min())
    return len(twentieths) > 2 and bool(np.abs(twentieths - twentieths.round()).max() < 0.01)
