"""X-ray scans."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics.checks import require_finite, require_ray_weights
from mrlr_torch.operators import Projector
from mrlr_torch.scan import holdout
from mrlr_torch.scan.base import BaseScan

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scan(BaseScan):
    """An X-ray scan, cut into frames. A continuous scan is one frame until `windows` cuts it.

    Attributes:
        sinogram: Line integrals, `(T, views, bins)` or `(T, views, rows, bins)`.
        geometry: Where each ray went.
        ray_weights: Factors on the squared residuals, shaped like the sinogram. 0 masks a ray out:
            a dead pixel, or a view that only pads a short frame. None means all ones.
        view_index: `(T, views)`, the place of each view in the order of acquisition. Frames that
            share a view share its number. None means that the frames follow one another.
        reference: A ground truth, for scoring only.
        unit: The unit of the geometry's lengths. Images are attenuation per that unit.
        metadata: Text from the file, for people to read.
        notes: What has been corrected in it: the name of each correction, and what it did.
    """

    modality: ClassVar[str] = "X-ray"
    resizable: ClassVar[bool] = True

    sinogram: Tensor
    geometry: Geometry
    ray_weights: Tensor | None = None
    view_index: Tensor | None = None
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        shape = self.geometry.sinogram_shape
        if self.sinogram.shape != shape:
            raise InputError(f"the sinogram has shape {tuple(self.sinogram.shape)}, its geometry {shape}")
        require_finite("the sinogram", self.sinogram)
        if self.ray_weights is not None:
            require_ray_weights(self.ray_weights, shape)
            object.__setattr__(self, "ray_weights", self.ray_weights.expand(shape))
        if self.view_index is not None and self.view_index.shape != shape[:2]:
            raise InputError(f"view_index has shape {tuple(self.view_index.shape)}, not {shape[:2]}")

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        return self.geometry.sequence_shape

    @property
    def data(self) -> Tensor:
        return self.sinogram

    @property
    def pixel_size(self) -> float:
        return self.geometry.pixel_size

    def operator(self, backend: str = "auto") -> Projector:
        return Projector(self.geometry, backend).to(self.sinogram.device)

    def require_support(self, backend: str, device: torch.device) -> None:
        """Build the back end for one view, so that it says what it lacks."""
        one_view = replace(self.geometry, angles_rad=self.geometry.angles_rad[:1, :1])
        Projector(one_view, backend).engine(device, self.sinogram.dtype)

    def weigh(self, values: Tensor) -> Tensor:
        return values if self.ray_weights is None else self.ray_weights.sqrt() * values

    def acquisition_order(self) -> Tensor:
        """`view_index`, or its default: `(T, views)` on the CPU."""
        if self.view_index is not None:
            return self.view_index.cpu()
        return torch.arange(self.geometry.angles_rad.size).view(self.geometry.angles_rad.shape)

    def measured_views(self) -> Tensor:
        """`(T, views)` on the CPU: False for padding and other views that are masked out whole."""
        if self.ray_weights is None:
            return torch.ones(self.geometry.angles_rad.shape, dtype=torch.bool)
        return self.ray_weights.flatten(2).any(-1).cpu()

    def distinct_views(self) -> Tensor:
        """Where each measured view first stands among the flattened `(T, views)`, in order of acquisition."""
        return self._first_places(self.measured_views())

    def _first_places(self, chosen: Tensor) -> Tensor:
        places = chosen.flatten().nonzero()[:, 0]
        return places[np.unique(self.acquisition_order().flatten()[places].numpy(), return_index=True)[1]]

    def windows(self, size: int, stride: int | None = None) -> "Scan":
        """Cut the scan into frames: frame t holds views `t * stride` to `t * stride + size - 1`.

        `stride` defaults to `size`. A scan that already has frames is first joined up again.
        """
        size = require_count("the window", size)
        stride = size if stride is None else require_count("the stride", stride)
        exists = self.measured_views() | (self.geometry.frames == 1)  # padding is no view; a dead view is
        first = self._first_places(exists)
        if size > len(first):
            raise InputError(f"a window of {size} views is longer than the scan, which has {len(first)}")
        picks = first.unfold(0, size, stride)
        if unused := len(first) - len(picks.unique()):
            log.warning(
                "%d of the %d views are left over by windows of %d with stride %d, and are not used",
                *(unused, len(first), size, stride),
            )
        return self.regroup(picks)

    def regroup(self, picks: Tensor) -> "Scan":
        """Make new frames from `(frames, views)` indices into the flattened `(T, views)` axes."""
        weights = self.ray_weights
        return replace(
            self,
            sinogram=self.sinogram.flatten(0, 1)[picks],
            geometry=replace(self.geometry, angles_rad=self.geometry.angles_rad.ravel()[picks.numpy()]),
            ray_weights=None if weights is None else weights.flatten(0, 1)[picks],
            view_index=self.acquisition_order().flatten()[picks],
        )

    def to(self, *args: Any, **kwargs: Any) -> "Scan":
        sinogram = self.sinogram.to(*args, **kwargs)
        weights = None if self.ray_weights is None else self.ray_weights.to(sinogram)
        return replace(self, sinogram=sinogram, ray_weights=weights)

    def hold_out(self) -> tuple["Scan", "Scan"] | None:
        numbers = self.view_numbers()
        candidates = numbers[self.measured_views()].unique()
        if len(candidates) < holdout.FEWEST:
            return None
        held = torch.isin(numbers, candidates[holdout.draw(len(candidates))]).to(self.sinogram)
        held = held.view(*held.shape, *[1] * (self.sinogram.ndim - 2))
        weights = 1 if self.ray_weights is None else self.ray_weights
        return replace(self, ray_weights=weights * (1 - held)), replace(self, ray_weights=weights * held)

    def view_numbers(self) -> Tensor:
        """`(T, views)` on the CPU: equal numbers for the copies of a view that overlapping frames share.

        Windows that were cut before the file was written have no `view_index`, so there content decides.
        """
        if self.view_index is not None:
            return self.acquisition_order()
        numbers: dict[tuple[float, bytes], int] = {}
        views = zip(self.geometry.angles_rad.ravel(), self.sinogram.flatten(0, 1), strict=True)
        names = ((angle, sha256(view.numpy(force=True).tobytes()).digest()) for angle, view in views)
        flat = torch.tensor([numbers.setdefault(name, len(numbers)) for name in names])
        return flat.view(self.geometry.frames, -1)

    def contents(self) -> dict[str, tuple[object, ...]]:
        beam = asdict(self.geometry)
        angles = torch.from_numpy(beam.pop("angles_rad"))
        return {
            "data": (self.sinogram, self.ray_weights),
            "geometry": (angles, self.acquisition_order(), beam),
        }

    def _lines(self) -> list[Tensor]:
        return [self.sinogram[self.measured_views()]]

    def _own_facts(self) -> dict[str, object]:
        geometry, degrees = self.geometry, np.rad2deg(self.geometry.angles_rad)
        numbers = {key: value for key, value in asdict(geometry).items() if isinstance(value, int | float)}
        facts: dict[str, object] = {
            "beam": type(geometry).__name__.removesuffix("Beam").lower(),
            "views a frame": geometry.views,
            "angles": f"{degrees.min():.6g}° to {degrees.max():.6g}°",
            **{key.replace("_", " "): f"{value:.6g}" for key, value in numbers.items() if value},
            "unit of length": self.unit,
            "line integrals": f"{self.sinogram.min():.4g} to {self.sinogram.max():.4g}",
        }
        if self.ray_weights is not None:
            facts["masked rays"] = f"{(self.ray_weights == 0).sum()} of {self.ray_weights.numel()}"
        return facts
