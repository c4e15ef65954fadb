"""Measurements together with what is needed to explain them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.geometry import Geometry

log = logging.getLogger(__name__)


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    bad = ~torch.isfinite(values)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        raise InputError(f"{name} has {int(bad.sum())} NaN or infinite values, the first at index {first}")


def require_ray_weights(weights: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse weights that cannot multiply the squared residuals of data of this shape."""
    pairs = zip(weights.shape[::-1], shape[::-1], strict=False)
    if weights.ndim > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise InputError(f"ray weights of shape {tuple(weights.shape)} do not fit data of shape {shape}")
    require_finite("the array of ray weights", weights)
    if (weights < 0).any():
        raise InputError(f"ray weights must not be negative, but the smallest is {float(weights.min()):g}")
    if not weights.any():
        raise InputError("every ray has weight 0, so nothing is left to reconstruct from")


@dataclass(frozen=True, eq=False)
class Scan:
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
    """

    sinogram: Tensor
    geometry: Geometry
    ray_weights: Tensor | None = None
    view_index: Tensor | None = None
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)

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
        """The shape of a reconstruction."""
        return self.geometry.sequence_shape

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

    def windows(self, size: int, stride: int | None = None) -> "Scan":
        """Cut the scan into frames: frame t holds views `t * stride` to `t * stride + size - 1`.

        `stride` defaults to `size`. A scan that already has frames is first joined up again.
        """
        size = require_count("the window", size)
        stride = size if stride is None else require_count("the stride", stride)
        exists = self.measured_views() | (self.geometry.frames == 1)  # padding is no view; a dead view is
        places = exists.flatten().nonzero()[:, 0]
        _, first = np.unique(self.acquisition_order().flatten()[places].numpy(), return_index=True)
        if size > len(first):
            raise InputError(f"a window of {size} views is longer than the scan, which has {len(first)}")
        picks = places[first].unfold(0, size, stride)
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
        """The scan with its measurements moved or cast, as by `Tensor.to`."""
        sinogram = self.sinogram.to(*args, **kwargs)
        weights = None if self.ray_weights is None else self.ray_weights.to(sinogram)
        return replace(self, sinogram=sinogram, ray_weights=weights)


@dataclass(frozen=True, eq=False)
class MRIScan:
    """A dynamic multi-coil Cartesian MRI scan, in the convention of the centred orthonormal FFT.

    Attributes:
        kspace: `(T, coils, H, W)`, complex. Values outside the mask are ignored.
        mask: `(T, H, W)`, True where sampled. H or W may be 1, for a readout that is sampled whole.
        coil_maps: `(coils, H, W)`, complex.
        reference, unit, metadata: As in `Scan`.
    """

    kspace: Tensor
    mask: Tensor
    coil_maps: Tensor
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shape, mask = tuple(self.kspace.shape), tuple(self.mask.shape)
        if len(shape) != 4 or self.coil_maps.shape != shape[1:]:
            raise InputError(
                f"kspace has shape {shape} and coil_maps {tuple(self.coil_maps.shape)}, "
                "but they must be (T, coils, H, W) and (coils, H, W)"
            )
        if (
            len(mask) != 3
            or mask[0] != shape[0]
            or mask[1] not in (1, shape[2])
            or mask[2] not in (1, shape[3])
        ):
            raise InputError(f"the mask has shape {mask}, which does not fit frames {self.sequence_shape}")
        if not self.mask.any():
            raise InputError("the mask is empty, so nothing is left to reconstruct from")
        require_finite("kspace", self.kspace)
        require_finite("coil_maps", self.coil_maps)

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        """The shape of a reconstruction."""
        return (self.kspace.shape[0], *self.kspace.shape[2:])

    def to(self, *args: Any, **kwargs: Any) -> "MRIScan":
        """The scan with its measurements moved or cast, as by `Tensor.to`."""
        kspace = self.kspace.to(*args, **kwargs)
        return replace(
            self, kspace=kspace, mask=self.mask.to(kspace.device), coil_maps=self.coil_maps.to(kspace)
        )
