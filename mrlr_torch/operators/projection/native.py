"""The native back end: Numba kernels for the CPU, with exact strip areas and a matched adjoint."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import depth
from mrlr_torch.kernels.beams import ROUNDING, axial_maps, is_separable, secants
from mrlr_torch.kernels.cpu import cone, knots, oblique, shear, strip
from mrlr_torch.kernels.cpu.rays import trace
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.projection.plain import volume_table


def Backend(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> "_Planar | _Cone | _Oblique":
    """Return the native projector that suits the geometry."""
    if device.type != "cpu":
        raise InputError(f"the native back end runs on the CPU, but the tensor is on {device}; use 'auto'")
    if not is_separable(geometry):
        return _Oblique(geometry)
    if geometry.rows is None:
        return _Planar(geometry, dtype)
    return _Slices(geometry, dtype) if geometry.parallel else _Cone(geometry, dtype)


class _Planar:
    """The projector of a 2D parallel or fan beam."""

    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        self.geometry = geometry
        kind = f"f{dtype.itemsize}"
        self.sweep: Callable[[bool, NDArray, NDArray], None]
        if geometry.parallel:
            self.sweep = partial(shear.sweep, knots=knots.trace(geometry, kind), slices=depth(geometry))
        else:
            self.sweep = partial(strip.sweep, rays=trace(geometry, kind))

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (*images.shape[:-2], self.geometry.views, self.geometry.bins))
        self.sweep(True, images.flatten(0, -3).numpy(), out.flatten(0, -3).numpy())
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (*sinograms.shape[:-2], *self.geometry.image_shape[-2:]))
        self.sweep(False, out.flatten(0, -3).numpy(), sinograms.flatten(0, -3).numpy())
        return out


class _Slices(_Planar):
    """The projector of a 3D parallel beam.

    Each slice is projected on its own, and a detector row then averages the slices that it overlaps.
    """

    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        super().__init__(geometry, dtype)
        slices = geometry.image_shape[0]
        rows = geometry.sinogram_shape[2]
        plane_slice, plane_row, pitch = axial_maps(geometry).T[..., None, None]
        starts = plane_slice + (np.arange(rows)[:, None] - plane_row) / pitch
        seen = np.floor(starts).astype(int) + np.arange(math.ceil(1 / pitch.min()) + 1)
        shares = ((seen + 1 - starts) * pitch).clip(0, 1) - ((seen - starts) * pitch).clip(0, 1)
        kept = np.nonzero((shares > ROUNDING) & (seen >= 0) & (seen < slices))
        view, row, _ = kept
        frame, angle = np.divmod(view, geometry.views)
        places = view * rows + row, (frame * slices + seen[kept]) * geometry.views + angle
        size = len(seen) * rows, slices * len(seen)
        self.overlaps = csr_array((shares[kept].astype(f"f{dtype.itemsize}"), places), size)

    def project(self, images: Tensor) -> Tensor:
        slices = super().project(images)
        return self._mixed(self.overlaps, slices).view(len(images), *self.geometry.sinogram_shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        g = self.geometry
        slices = self._mixed(self.overlaps.T, sinograms).view(len(sinograms), g.frames, -1, g.views, g.bins)
        return super().backproject(slices)

    @staticmethod
    def _mixed(matrix: csr_array | csc_array, batch: Tensor) -> Tensor:
        mixed = [torch.from_numpy(matrix @ lines.numpy()) for lines in batch.flatten(1, -2)]
        return mixed[0][None] if len(mixed) == 1 else torch.stack(mixed)


class _Cone:
    """The projector of a cone beam whose weights are separable."""

    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        self.geometry = geometry
        kind = f"f{dtype.itemsize}"
        self.tables = secants(geometry, kind), trace(geometry, kind), axial_maps(geometry)

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (len(images), *self.geometry.sinogram_shape))
        cone.sweep(True, images.flatten(0, 1).numpy(), out.flatten(0, 1).numpy(), *self.tables)
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (len(sinograms), *self.geometry.sequence_shape))
        cone.sweep(False, out.flatten(0, 1).numpy(), sinograms.flatten(0, 1).numpy(), *self.tables)
        return out


class _Oblique:
    """The projector for any rays."""

    def __init__(self, g: Geometry) -> None:
        table = volume_table(torch.from_numpy(g.all_poses()), g).numpy()
        self.geometry = g
        self.walker = oblique.Walker(table, g.bins, g.parallel, flat=g.rows is None)

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (len(images), *self.geometry.sinogram_shape))
        return self._sweep(True, images, out).mul_(self.geometry.pixel_size)

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (len(sinograms), *self.geometry.sequence_shape))
        return self._sweep(False, out, sinograms).mul_(self.geometry.pixel_size)

    def _sweep(self, forwards: bool, images: Tensor, sinograms: Tensor) -> Tensor:
        g = self.geometry
        volumes = images.view(-1, *(1, *g.image_shape)[-3:])
        self.walker.sweep(forwards, volumes.numpy(), sinograms.view(-1, g.views, g.rows or 1, g.bins).numpy())
        return sinograms if forwards else images
