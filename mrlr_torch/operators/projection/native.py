"""The CPU back end: exact strip areas, with a matched adjoint."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ConeBeam, Geometry
from mrlr_torch.kernels.beams import Axial, secants
from mrlr_torch.kernels.cpu import cone, strip
from mrlr_torch.kernels.cpu.rays import trace
from mrlr_torch.kernels.cpu.simd import LANES
from mrlr_torch.numerics.scratch import new_empty


def Backend(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> "_Planar | _Cone":
    if device.type != "cpu":
        raise InputError(f"the native back end runs on the CPU, but the tensor is on {device}; use 'auto'")
    if isinstance(geometry, ConeBeam):
        return _Cone(geometry, dtype)
    return _Planar(geometry, dtype) if geometry.rows is None else _Slices(geometry, dtype)


class _Planar:
    def __init__(self, geometry: Geometry, dtype: torch.dtype) -> None:
        self.geometry, self.rays = geometry, trace(geometry, f"f{dtype.itemsize}")

    def project(self, images: Tensor) -> Tensor:
        out = new_empty(images, (*images.shape[:-2], self.geometry.views, self.geometry.bins))
        strip.project(images.flatten(0, -3).numpy(), out.flatten(0, -3).numpy(), self.rays)
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (*sinograms.shape[:-2], *self.geometry.image_shape[-2:]))
        strip.backproject(sinograms.flatten(0, -3).numpy(), out.flatten(0, -3).numpy(), self.rays)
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
        g = self.geometry = geometry
        self.rays = trace(g, f"f{dtype.itemsize}")
        self.axial = Axial.of(g)
        distance = g.source_origin + g.origin_detector
        corner = g.pixel_size * math.hypot(*g.image_shape[1:]) / 2
        self.margin = cone.margin(
            self.axial, distance / (g.source_origin + corner), distance / (g.source_origin - corner)
        )
        self.secants = torch.tensor(secants(g), dtype=dtype)

    def project(self, images: Tensor) -> Tensor:
        out = images.new_empty(len(images), *self.geometry.sinogram_shape)
        _, _, views, rows, bins = out.shape
        for n, t in np.ndindex(out.shape[:2]):
            volume = pad(images[n, t].permute(1, 2, 0), (self.margin, self.margin)).contiguous()
            detector = images.new_zeros(views, bins, rows + LANES)
            cone.project(volume.numpy(), detector.numpy(), t, self.rays, self.axial)
            torch.mul(detector[..., :rows].mT, self.secants, out=out[n, t])
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = new_empty(sinograms, (len(sinograms), *self.geometry.sequence_shape))
        _, _, slices, height, width = out.shape
        for n, t in np.ndindex(out.shape[:2]):
            detector = pad((sinograms[n, t] * self.secants).mT, (self.margin, self.margin)).contiguous()
            volume = sinograms.new_zeros(height, width, slices + LANES)
            cone.backproject(detector.numpy(), volume.numpy(), t, self.rays, self.axial)
            out[n, t] = volume[..., :slices].permute(2, 0, 1)
        return out
