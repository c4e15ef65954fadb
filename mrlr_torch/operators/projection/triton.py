"""The GPU back end: our own kernels, with the native weights and a matched adjoint."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ConeBeam, Geometry
from mrlr_torch.kernels.beams import Axial, secants

try:
    from mrlr_torch.kernels.gpu import projection, runtime, strips
except ImportError as missing:
    raise InputError(f"Triton cannot be imported ({missing}); run pip install triton") from missing


class Backend:
    """The tables of a geometry, on the device."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        if device.type != "cuda" and not runtime.INTERPRETED:
            raise InputError(
                f"the triton back end runs on a GPU, but the tensor is on {device}; "
                "use 'auto', or set TRITON_INTERPRET=1 to try it slowly"
            )

        def send(values: ArrayLike) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values, f"f{dtype.itemsize}"), device=device)

        self.geometry = geometry
        axial = [0, 0, 1] if geometry.rows is None else Axial.of(geometry)[2:]
        self.tables = projection.Tables(*map(send, (strips.strips(geometry), strips.views(geometry), axial)))
        self.secants = send(secants(geometry)) if isinstance(geometry, ConeBeam) else None

    def project(self, images: Tensor) -> Tensor:
        out = images.new_empty(len(images), *self.geometry.sinogram_shape)
        projection.project(images, images.mT.contiguous(), out, self.tables)
        return out if self.secants is None else out.mul_(self.secants)

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_empty(len(sinograms), *self.geometry.sequence_shape)
        projection.backproject(
            sinograms if self.secants is None else sinograms * self.secants, out, self.tables
        )
        return out
