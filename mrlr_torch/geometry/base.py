"""A geometry is a pose for each view, and the grid of the image."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from mrlr_torch.errors import InputError, require_count, require_number
from mrlr_torch.geometry import astra
from mrlr_torch.geometry.exposure import Exposure
from mrlr_torch.geometry.orbit import Orbit, facing
from mrlr_torch.geometry.poses import (
    BIN,
    CENTRE,
    ROW,
    SOURCE,
    dot,
    headings,
    in_space,
    position_slice,
    recentred,
    turned_about_z,
)

RIGHT_ANGLE = 1e-3
"""Two directions are at right angles if their cosine is smaller than this."""

DEGENERATE = 1e-3
"""Two directions are parallel, or a ray runs along the detector, if the sine between them is below this."""

_SHARED_BY_VIEWS = ("bins", "rows", "image_shape", "pixel_size", "parallel", "curved", "exposure")
"""The attributes that are the same for all views of any geometry."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Geometry:
    """The base of all geometries. Use `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorBeam`.

    All lengths share one unit, which is the user's choice.

    Attributes:
        angles_rad: The views' angles, `(frames, views)`. Any array-like will do, and a 1D one is one frame.
        bins: The number of the detector's columns.
        image_shape: `(H, W)`, or `(D, H, W)` together with `rows`.
        pixel_size: The edge of a pixel or voxel.
        detector_pixel: The edge of a (square) detector pixel.
        axis_offset_bins: The centre of rotation is in column `(bins - 1) / 2 + axis_offset_bins`.
        rows: The number of the detector's rows, or None in 2D.
        exposure: The stage's turn during each view, which `exposed` sets. None means that views are sharp.
    """

    angles_rad: NDArray[np.float64]
    bins: int
    image_shape: tuple[int, ...]
    pixel_size: float = 1.0
    detector_pixel: float = 1.0
    axis_offset_bins: float = 0.0
    rows: int | None = None
    exposure: Exposure | None = None

    if TYPE_CHECKING:  # each subclass says which it is

        @property
        def parallel(self) -> bool: ...
        @property
        def curved(self) -> bool: ...

    _tracked: ClassVar[Mapping[str, tuple[Tensor, int]]] = {}
    """The fields that were given as tensors with gradients: each tensor, and its version counter then."""

    def _check_grid(self) -> None:
        """Replace fields that are tensors by their values, and check those of the image and the detector."""
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor):
                if value.requires_grad and name != "pixel_size":
                    self._store(_tracked={**self._tracked, name: (value, value._version)})
                elif value.requires_grad:
                    raise InputError("pixel_size takes no gradient; scale the other lengths instead")
                several = name in ("angles_rad", "poses") or value.numel() > 1
                self._store(**{name: value.detach().double().numpy(force=True) if several else value.item()})
        if np.shape(self.image_shape) != (2 if self.rows is None else 3,):
            raise InputError(
                f"image_shape {self.image_shape} does not go with rows={self.rows}: "
                "give (H, W) without rows, or (D, H, W) with them"
            )
        self._store(
            bins=require_count("bins", self.bins),
            image_shape=tuple(require_count("the image size", n) for n in self.image_shape),
            pixel_size=require_number("pixel_size", self.pixel_size, above=0),
            rows=None if self.rows is None else require_count("rows", self.rows),
        )

    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _given(self) -> SimpleNamespace:
        """Return the fields, with the original tensor for each that was given as one with a gradient."""
        for name, (tensor, version) in self._tracked.items():
            if tensor._version != version:
                raise InputError(
                    f"{name} has changed since the geometry was made; make it anew for each step"
                )
        tensors = {
            name: tensor.to("cpu", torch.float64).squeeze() for name, (tensor, _) in self._tracked.items()
        }
        return SimpleNamespace(**{f.name: getattr(self, f.name) for f in fields(self) if f.init} | tensors)

    def _changed(self, **changes: Any) -> Self:
        return replace(self, **vars(self._given()) | changes)

    def _poses(self, library: ModuleType, given: Any) -> Any:
        raise NotImplementedError

    @property
    def frames(self) -> int:
        """The number of frames."""
        return int(self.angles_rad.shape[0])

    @property
    def views(self) -> int:
        """The number of views in each frame."""
        return int(self.angles_rad.shape[1])

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        """The shape of an image sequence, `(T, H, W)` or `(T, D, H, W)`."""
        return (self.frames, *self.image_shape)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """The shape of a sinogram, `(T, views, bins)` or `(T, views, rows, bins)`."""
        return (self.frames, self.views, *([] if self.rows is None else [self.rows]), self.bins)

    @property
    def magnification(self) -> float:
        """How many times as large an object at the centre of the image appears on the detector."""
        return 1.0

    @property
    def axial_offsets(self) -> tuple[float, float]:
        """The horizontal ray's height above the volume's centre, and its row, counted from the middle."""
        z = self.all_poses()[..., 2].reshape(-1, 4).T
        if self.parallel or not z[ROW].all():
            return self.orbit.height, 0.0
        rows = np.median((z[SOURCE] - z[CENTRE]) / z[ROW]).round(9)
        return self.orbit.height, float(rows)

    @property
    def bins_a_pixel(self) -> float:
        """The width, in bins, of the projection of a pixel at the centre of the image."""
        return self.pixel_size * self.magnification / self.detector_pixel

    @property
    def orbit(self) -> Orbit:
        """The circular orbit that comes nearest to the views' poses, and how well it fits them."""
        raise NotImplementedError

    def numbers(self) -> dict[str, float]:
        """Return the fields that are single numbers."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, int | float)}

    def contents(self) -> dict[str, Any]:
        """Return all fields by name, for a run's identity. Sharp views have no entry for their exposure."""
        return {name: value for name, value in asdict(self).items() if name != "exposure" or value}

    def all_poses(self) -> NDArray[np.float64]:
        """Return the four `vectors` of each view in 3D, as `(frames, views, 4, 3)`."""
        return self._poses(np, self)

    def tracked_poses(self) -> Tensor | None:
        """Return `all_poses` as a differentiable tensor, or None if no field requires a gradient."""
        if not self._tracked:
            return None
        given = vars(self._given()).items()
        arrays = {
            name: torch.tensor(value, device="cpu") for name, value in given if isinstance(value, np.ndarray)
        }
        return self._poses(torch, SimpleNamespace(**dict(given) | arrays))

    def vectors(self, ndim: int = 2) -> NDArray[np.float64]:
        """Return the vectors of ASTRA's `*_vec` geometries, as `(frames, views, 6)` or `(frames, views, 12)`.

        They are the source (in a parallel beam, the direction towards it), the centre of the detector, the
        step from one bin to the next and, in 3D, the step from one row to the next.

        Args:
            ndim: 2 for the 6 numbers of a 2D view, or 3 for the 12 of a 3D one.
        """
        return self.all_poses()[:, :, : ndim + 1, :ndim].reshape(self.frames, self.views, -1)

    def ray_distances(self) -> NDArray[np.float64]:
        """Return how far each column's ray passes from the axis, with the sign of its side."""
        return self.orbit.distances(np.arange(self.bins))

    def take(self, picks: ArrayLike) -> Self:
        """Return the geometry with its views sorted into new frames.

        Args:
            picks: `(frames, views)` indices into the flattened views. A 1D array makes one frame.
        """
        raise NotImplementedError

    def flattened(self) -> Self:
        """Return one frame with all the views."""
        return self.take(np.arange(self.frames * self.views))

    def __getitem__(self, index: Any) -> Self:
        """Return the frames, and perhaps the views, that `index` picks from a `(frames, views)` array."""
        return self.take(np.arange(self.frames * self.views).reshape(self.frames, -1)[index])

    def joined(self, *others: "Geometry") -> "Geometry":
        """Return one frame with this geometry's views and then those of the others, as from several sources.

        Args:
            *others: Geometries with the same image, the same number of bins and rows, and the same kind of
                beam and detector.
        """
        for name in _SHARED_BY_VIEWS:
            values = {getattr(g, name) for g in (self, *others)}
            if len(values) > 1:
                raise InputError(
                    f"geometries that differ in {name} cannot be joined: {sorted(values, key=str)}"
                )
        return self._joined(list(others))

    def _joined(self, others: list["Geometry"]) -> "Geometry":
        poses = np.concatenate([g.all_poses().reshape(-1, 4, 3) for g in (self, *others)])
        return self._with_poses(poses[None])

    def binned(self, factor: int) -> "Geometry":
        """Return the geometry of a binned detector. The last bin and row are padded to the full size.

        Args:
            factor: How many pixels along each side of the detector become one.
        """
        more_rows, more_bins = self._padding_for(factor)
        poses = recentred(self.all_poses(), more_bins / 2, more_rows / 2, self.curved)
        poses[:, :, BIN:] *= factor
        rows = self.rows and (self.rows + more_rows) // factor
        return self._with_poses(poses, bins=(self.bins + more_bins) // factor, rows=rows)

    def _padding_for(self, factor: int) -> tuple[int, int]:
        """Return how many more rows and bins would make the detector's sides multiples of `factor`."""
        require_count("the binning factor", factor)
        return -(self.rows or 0) % factor, -self.bins % factor

    def _require_for_each_view(self, name: str, *values: ArrayLike) -> None:
        """Refuse values that do not broadcast against `(frames, views)`. The error calls them `name`."""
        for shape in map(np.shape, values):
            try:
                np.broadcast_shapes(shape, self.angles_rad.shape)
            except ValueError:
                raise InputError(
                    f"the {name} have shape {shape}, but the geometry has {self.frames} frame(s) of "
                    f"{self.views} views; give one for all views, or one for each"
                ) from None

    def moved(self, offset: ArrayLike) -> "VectorBeam":
        """Return the geometry of the same rays with the image's centre moved.

        Args:
            offset: The new centre, (x, y) or (x, y, z), in the unit of the geometry's lengths. Leading axes
                broadcast to `(frames, views)`, for an offset that differs between views.
        """
        poses = self.all_poses().copy()
        offset = np.asarray(offset, float)
        if offset.shape[-1:] != (len(self.image_shape),):
            raise InputError(
                f"an offset must have {len(self.image_shape)} coordinates, not shape {offset.shape}"
            )
        self._require_for_each_view("offsets", offset[..., 0])
        poses[:, :, position_slice(self.parallel), : offset.shape[-1]] -= offset[..., None, :]
        centre = offset.reshape(-1, offset.shape[-1])[:, :2].mean(0)
        return self._with_poses(poses, exposure=self.exposure and self.exposure.seen_from(centre))

    def shifted(self, bins: ArrayLike, rows: ArrayLike = 0) -> "VectorBeam":
        """Return the geometry with the detector slid along itself.

        Args:
            bins: The shift towards the later bins, in bins: a number, or one for each of `(frames, views)`.
            rows: The shift towards the later rows, in rows, in the same form.
        """
        self._require_for_each_view("shifts", bins, rows)
        return self._with_poses(recentred(self.all_poses(), bins, rows, self.curved))

    def turned(self, angles_rad: ArrayLike) -> "Geometry":
        """Return the geometry with source and detector turned further about the axis.

        Args:
            angles_rad: The further turn: a number, or one for each of `(frames, views)`.
        """
        self._require_for_each_view("angles", angles_rad)
        centre = np.array([self.orbit.centre.real, self.orbit.centre.imag, 0])[: len(self.image_shape)]
        centred = self.moved(centre)
        angles = np.broadcast_to(angles_rad, self.angles_rad.shape)
        poses = turned_about_z(np, centred.poses.transpose(2, 3, 0, 1), angles)
        return centred._with_poses(poses).moved(-centre)

    def exposed(self, turn_rad: float) -> Self:
        """Return the geometry of a stage that keeps turning while each view is exposed.

        A `Projector` then blurs each view as that turn does.

        Args:
            turn_rad: The angle through which the stage turns during one exposure. With 0, views are sharp.
        """
        turn_rad = require_number("the turn during an exposure", turn_rad, least=0)
        if turn_rad > 2 * np.pi:
            raise InputError(f"the turn during an exposure is {turn_rad:g} radians; is it in degrees?")
        if turn_rad and self._tracked:
            raise InputError("a geometry with gradients cannot be exposed over a turn; detach its tensors")
        axis = float(self.orbit.centre.real), float(self.orbit.centre.imag)
        return self._changed(exposure=Exposure(turn_rad, axis) if turn_rad else None)

    def at_sub_angles(self) -> list["Geometry"]:
        """Return the sharp geometries whose projections average to this one's."""
        exposure = self.exposure
        if exposure is None:
            return [self]
        angles = exposure.sub_angles(max(self.image_shape[-2:]) * self.pixel_size / 2, self.pixel_size)
        poses = self.all_poses()
        turned = (exposure.turned_poses(poses, angle, self.parallel) for angle in angles)
        return [self._with_poses(each, exposure=None) for each in turned]

    def with_axis(self, offset_bins: float) -> "Geometry":
        """Return the geometry with the detector slid to give another centre of rotation.

        Args:
            offset_bins: How many columns after the detector's middle the new centre of rotation lies.
        """
        return self.shifted(self.axis_offset_bins - offset_bins)

    def _with_poses(self, poses: NDArray, **changes: Any) -> "VectorBeam":
        shared = {name: getattr(self, name) for name in _SHARED_BY_VIEWS}
        return VectorBeam(poses=poses, **shared | changes)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorBeam(Geometry):
    """A geometry in which each view has its own source and detector, so that it describes any orbit.

    Attributes:
        poses: ASTRA's 12 numbers for each view, or 6 in 2D, as `Geometry.vectors` gives them. They may be
            `(views, n)` or `(frames, views, n)`, and a tensor that requires a gradient.
        parallel: Whether the first vector is the direction of the rays, and not a source.
        curved: Whether the detector is an arc about the source, with its bins at equal angles.
        angles_rad, detector_pixel, axis_offset_bins: Derived from the circle that is nearest to the poses.

    >>> beam = VectorBeam(poses=[[0, -9, 0, 3, 1, 0], [9, 0, -3, 0, 0, 1]], bins=8, image_shape=(4, 4))
    >>> beam.sinogram_shape, np.rad2deg(beam.angles_rad), round(beam.magnification, 2)
    ((1, 2, 8), array([[ 0., 90.]]), 1.33)
    """

    poses: Any
    parallel: bool = False
    curved: bool = False

    angles_rad: NDArray[np.float64] = field(init=False)
    detector_pixel: float = field(init=False)
    axis_offset_bins: float = field(init=False)

    def __post_init__(self) -> None:
        self._check_grid()
        given = np.array(self.poses, np.float64)
        numbers = 6 if self.rows is None else 12
        if given.shape[2:] != (4, 3):
            if given.ndim not in (2, 3) or given.shape[-1] != numbers or not given.size:
                raise InputError(
                    f"the vectors of a {len(self.image_shape)}D scan must have shape (views, {numbers}) or "
                    f"(frames, views, {numbers}), not {given.shape}"
                )
            given = in_space(given.reshape(-1, *given.shape[-2:]), np)
        self._store(poses=given)
        self._require_rays()
        self._store(
            angles_rad=np.angle(facing(given, self.parallel)) % (2 * np.pi),
            detector_pixel=float(np.median(np.linalg.norm(given[:, :, BIN], axis=-1))),
            axis_offset_bins=self.orbit.column - (self.bins - 1) / 2,
        )

    def _require_rays(self) -> None:
        """Refuse vectors that give no rays through the image."""

        def refuse(wrong: NDArray, cause: str) -> None:
            if wrong.any():
                raise InputError(f"in view {np.flatnonzero(wrong)[0]}, {cause}")

        def unit(vectors: NDArray) -> NDArray:
            return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)

        refuse(~np.isfinite(self.poses).all((2, 3)), "the vectors are NaN or infinite")
        step = unit(self.poses[:, :, BIN])
        row_step = unit(self.poses[:, :, ROW])
        heading = unit(self._headings)
        normal = np.cross(step, row_step)
        refuse(dot(normal, normal) < DEGENERATE**2, "the steps along the detector are 0 or parallel")
        refuse(
            np.abs(dot(normal, heading)) < DEGENERATE,
            "no ray crosses the detector; are the vectors in order?",
        )
        if self.curved and self.parallel:
            raise InputError("a curved detector is an arc about the source, and a parallel beam has none")
        if self.curved:
            skew = np.maximum(np.abs(dot(step, row_step)), np.abs(dot(step, heading)))
            refuse(
                skew > RIGHT_ANGLE,
                "the step along a curved detector is not at right angles to its middle ray",
            )
        if not self.parallel and self._inverse_magnifications.max() <= 0:
            raise InputError("the image lies behind every source; are the source and the detector exchanged?")

    @classmethod
    def from_astra(cls, projection: Mapping[str, Any], volume: Mapping[str, Any]) -> "Geometry":
        """Convert ASTRA's two dictionaries. Images are then ASTRA's own arrays, and make one frame.

        A 3D sinogram of ASTRA's is `(rows, views, bins)`, so exchange its first two axes.

        Args:
            projection: ASTRA's projection geometry, as from `astra.create_proj_geom`.
            volume: ASTRA's volume geometry, as from `astra.create_vol_geom`, with square or cubic pixels.
        """
        settings, centre = astra.convert(projection, volume)
        return cls(**settings).moved(centre)

    @property
    def _headings(self) -> NDArray:
        return headings(self.poses, self.parallel)

    @property
    def _inverse_magnifications(self) -> NDArray:
        """1 over the magnification of the image's centre in each view, negative behind the source."""
        normal = np.cross(self.poses[:, :, BIN], self.poses[:, :, ROW])
        return -dot(self.poses[:, :, SOURCE], normal) / dot(self._headings, normal)

    @cached_property
    def magnification(self) -> float:
        return (
            1.0
            if self.parallel
            else 1 / float(np.median(self._inverse_magnifications[self._inverse_magnifications > 0]))
        )

    @cached_property
    def orbit(self) -> Orbit:
        return Orbit.of(self.poses, self.parallel, self.curved, (self.rows or 1, self.bins))

    def _poses(self, library: ModuleType, given: Any) -> Any:
        numbers = given.poses.reshape(*self.poses.shape[:2], -1)
        return in_space(numbers, library)

    def take(self, picks: ArrayLike) -> Self:
        poses = self._given().poses.reshape(self.frames * self.views, -1)[np.array(picks, ndmin=2)]
        return self._changed(poses=in_space(poses, torch if isinstance(poses, Tensor) else np))

    def __repr__(self) -> str:
        rest = ", ".join(f"{name}={getattr(self, name)}" for name in _SHARED_BY_VIEWS if getattr(self, name))
        return f"VectorBeam({self.frames} frames × {self.views} views, {rest})"
