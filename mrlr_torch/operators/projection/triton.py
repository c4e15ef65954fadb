"""The Triton back end: our own kernels for a GPU, with the native weights and a matched adjoint."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import arcs, is_separable, secants
from mrlr_torch.operators.projection.plain import volume_table

try:
    from mrlr_torch.kernels.gpu import oblique, projection, runtime, strips
except ImportError as missing:
    raise InputError(f"Triton cannot be imported ({missing}); run pip install triton") from missing


def Backend(geometry: Geometry, device: torch.device, dtype: torch.dtype) -> "_Separable | _Oblique":
    """Return the Triton projector that suits the geometry."""
    if device.type != "cuda" and not runtime.INTERPRETED:
        raise InputError(
            f"the triton back end runs on a GPU, but the tensor is on {device}; "
            "use 'auto', or set TRITON_INTERPRET=1 to try it slowly"
        )

    def send(values: ArrayLike) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values, f"f{dtype.itemsize}"), device=device)

    return (_Separable if is_separable(geometry) else _Oblique)(geometry, send)


class _AnyBatch:
    """A back end whose kernels take any number of batch axes, which saves reshaping input and output."""

    takes_any_batch = True

    def __init__(self, g: Geometry) -> None:
        self.geometry = g
        self.shapes = g.sequence_shape, g.sinogram_shape

    def output_shape(self, given: Tensor, adjoint: bool) -> tuple[int, ...]:
        return *given.shape[: -len(self.shapes[adjoint])], *self.shapes[not adjoint]


class _Separable(_AnyBatch):
    """The projector of a separable beam, with the geometry's tables on the device."""

    def __init__(self, g: Geometry, send: Callable[[ArrayLike], Tensor]) -> None:
        super().__init__(g)
        lengths = None if g.rows is None or g.parallel else send(secants(g, float))
        self.tables = projection.Tables(send(strips.strips(g)), send(strips.views(g)), lengths)
        self.layout = projection.Sizes.of(g), g.rows is not None

    def project(self, images: Tensor) -> Tensor:
        out = images.new_empty(self.output_shape(images, adjoint=False))
        projection.project(images, out, self.tables, *self.layout)
        return out

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_empty(self.output_shape(sinograms, adjoint=True))
        projection.backproject(sinograms, out, self.tables, *self.layout)
        return out


class _Oblique(_AnyBatch):
    """The projector for any rays."""

    def __init__(self, g: Geometry, send: Callable[[ArrayLike], Tensor]) -> None:
        super().__init__(g)
        table = volume_table(torch.from_numpy(g.all_poses()), g).numpy()
        curves, table[:, :, -1, 0] = arcs(table[:, :, -1, 0], g.bins, g.bins)
        self.tables = [send(table), send(curves)]

    def project(self, images: Tensor) -> Tensor:
        out = images.new_empty(self.output_shape(images, adjoint=False))
        oblique.sweep(True, images, out, self.tables, self.geometry)
        return out.mul_(self.geometry.pixel_size)

    def backproject(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_zeros(self.output_shape(sinograms, adjoint=True))
        oblique.sweep(False, out, sinograms, self.tables, self.geometry)
        return out.mul_(self.geometry.pixel_size)
