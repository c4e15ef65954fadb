"""The CPU back end: exact strip areas, with a matched adjoint."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry
from mrlr_torch.kernels.beams import Axial, secants
from mrlr_torch.kernels.cpu import cone, knots, shear, strip
from mrlr_torch.kernels.cpu.rays import trace
from mrlr_torch.numerics.scratch import new_empty


def Backend(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> "_Planar | _Cone":
    if device.type != "cpu":
        raise InputError(f"the native back end runs on the CPU, but the tensor is on {device}; use 'auto'")
    if isinstance(geometry, ConeBeam):
        return _Cone(geometry, dtype)
    return _Planar(geometry, dtype) if geometry.rows is None else _Slices(geometry, dtype)


class _Planar:
    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        self.geometry = geometry
        self.sweep: Callable[[bool, NDArray, NDArray], None] = (
            partial(strip.sweep, rays=trace(geometry, f"f{dtype.itemsize}"))
            if isinstance(geometry, FanBeam)
            else partial(shear.sweep, knots=knots.trace(geometry, f"f{dtype.itemsize}"))
        )

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (*images.shape[:-2], self.geometry.views, self.geometry.bins))
        self.sweep(True, images.flatten(0, -3).numpy(), out.flatten(0, -3).numpy())
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (*sinograms.shape[:-2], *self.geometry.image_shape[-2:]))
        self.sweep(False, out.flatten(0, -3).numpy(), sinograms.flatten(0, -3).numpy())
        return out


class _Slices(_Planar):
    """A parallel beam sees each slice on its own; a row then averages the slices it overlaps."""

    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        super().__init__(geometry, dtype)
        slices, rows, plane_slice, plane_row, pitch = Axial.of(geometry)
        borders = plane_row + pitch * (np.arange(slices + 1) - plane_slice)
        below = np.clip(borders - np.arange(rows)[:, None], 0, 1)
        self.overlaps = torch.tensor(np.diff(below), dtype=dtype)

    def project(self, images: Tensor) -> Tensor:
        flat = super().project
        return torch.einsum("rd,ndtvb->ntvrb", self.overlaps, flat(images.transpose(1, 2).contiguous()))

    def backproject(self, sinograms: Tensor) -> Tensor:
        slices = torch.einsum("rd,ntvrb->ndtvb", self.overlaps, sinograms).contiguous()
        return super().backproject(slices).transpose(1, 2).contiguous()


class _Cone:
    def __init__(self, geometry: ConeBeam, dtype: torch.dtype) -> None:
        self.geometry, kind = geometry, f"f{dtype.itemsize}"
        self.tables = secants(geometry).astype(kind), trace(geometry, kind), Axial.of(geometry)

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (len(images), *self.geometry.sinogram_shape))
        cone.sweep(True, images.flatten(0, 1).numpy(), out.flatten(0, 1).numpy(), *self.tables)
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (len(sinograms), *self.geometry.sequence_shape))
        cone.sweep(False, out.flatten(0, 1).numpy(), sinograms.flatten(0, 1).numpy(), *self.tables)
        return out
