"""The X-ray projector, which maps frames to their line integrals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.geometry import Geometry, VectorBeam
from mrlr_torch.geometry.exposure import Exposure
from mrlr_torch.kernels.beams import is_separable
from mrlr_torch.numerics import at_least_single, eager
from mrlr_torch.numerics.lanczos import largest_eigenvalue
from mrlr_torch.numerics.precision import precise
from mrlr_torch.operators.base import OpaqueOperator, require_trailing
from mrlr_torch.operators.custom import recipe, traceable
from mrlr_torch.operators.projection.backends import BACKENDS, Backend, open_backend
from mrlr_torch.operators.projection.blurred import Blurred
from mrlr_torch.operators.projection.plain import WithPoses

NORM_TOLERANCE = 1e-3
"""The search for the norm ends when an iteration adds less than this share to its square."""

WHITENING_FREQUENCIES = 24
"""The whitening filter is worked out at this many frequencies, and interpolated between them."""

WHITENING_SAMPLES = 8
"""The overlap of the views is counted in about this many frames, and for about this many views of each."""


@traceable
class Projector(OpaqueOperator):
    """X-ray projection: the line integrals of each frame along that frame's own rays.

    The projector maps `(..., T, H, W)` to `(..., T, views, bins)`, or `(..., T, D, H, W)` to
    `(..., T, views, rows, bins)`. The images are attenuation per unit of the geometry's lengths, so the line
    integrals have no unit. The adjoint is the unfiltered back-projection.

    Args:
        geometry: A `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorBeam`. Gradients flow to any tensors that
            it was made from.
        backend: "native" runs Numba kernels on the CPU, "triton" runs the same weights on a GPU, and "astra"
            runs ASTRA on either. "auto" is native for CPU tensors. On a GPU it is Triton if that passes a
            check at first use, and otherwise ASTRA.

    >>> from mrlr_torch import ParallelBeam
    >>> A = Projector(ParallelBeam(angles_rad=[[0.0], [1.0]], bins=4, image_shape=(3, 4)))
    >>> A(torch.ones(2, 3, 4))[0]
    tensor([[3., 3., 3., 3.]])
    """

    nonnegative = True
    gains: Tensor

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"a Projector needs a geometry, such as scan.geometry, not {type(geometry).__name__}"
            )
        self.geometry = geometry
        self.ndim = len(geometry.image_shape)
        self.backend = require_choice("back end", backend, BACKENDS)
        self.register_buffer("gains", torch.tensor(_whitening(geometry)).float(), persistent=False)
        self._engines: dict[tuple[torch.device, torch.dtype], Backend] = {}
        self._norm: float | None = None
        self._describe()

    def _describe(self) -> None:
        """Note what `recipe` needs. The poses are a tensor, so one graph serves all geometries of a size."""
        g = self.geometry
        self._shapes = (g.sequence_shape, g.sinogram_shape)
        self._beam = (g.pixel_size, g.parallel, g.curved, *([tuple(g.exposure)] if g.exposure else []))
        self._poses = torch.tensor(g.all_poses(), device="cpu")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engines": {}}  # back ends hold handles of this process

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._describe()

    def extra_repr(self) -> str:
        return f"{self.geometry}, backend={self.backend!r}"

    def engine(self, device: torch.device, dtype: torch.dtype) -> Backend:
        """Return the back end for tensors of this `device` and `dtype`. It is made on first use."""
        if (device, dtype) not in self._engines:
            sharp = [open_backend(self.backend, g, device, dtype) for g in self.geometry.at_sub_angles()]
            self._engines[device, dtype] = sharp[0] if len(sharp) == 1 else Blurred(sharp)
        return self._engines[device, dtype]

    def recipe(self) -> tuple[str | None, list[Tensor]]:
        return recipe(self, self.backend, *self._shapes, *self._beam), [self._poses]

    @classmethod
    def from_recipe(
        cls,
        backend: str,
        images: tuple,
        views: tuple,
        pixel: float,
        parallel: bool,
        curved: bool,
        *rest: Any,
    ) -> "Projector":
        *exposure, poses = rest  # sharp views have no exposure in their recipe
        geometry = VectorBeam(
            poses=np.frombuffer(poses).reshape(*views[:2], 4, 3),
            bins=views[-1],
            rows=views[2] if len(views) == 4 else None,
            image_shape=images[1:],
            pixel_size=pixel,
            parallel=parallel,
            curved=curved,
            exposure=Exposure(*exposure[0]) if exposure else None,
        )
        return cls(geometry, backend)

    @staticmethod
    def output_shape(shape: tuple, adjoint: bool, _: str, images: tuple, views: tuple, *__: Any) -> tuple:
        return (*shape[: -len(views)], *(images if adjoint else views))

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        require_trailing("the sinogram" if adjoint else "the image sequence", x, self._shapes[int(adjoint)])
        made = super()._map(x, adjoint)
        return self._with_poses(made, x, adjoint) if self.geometry._tracked else made

    @eager
    def _with_poses(self, made: Tensor, given: Tensor, adjoint: bool) -> Tensor:
        if not torch.is_grad_enabled():
            return made
        return WithPoses.apply(made, self.geometry.tracked_poses(), given, self.geometry, adjoint)

    @precise
    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        engine = self.engine(x.device, x.dtype)
        apply = engine.backproject if adjoint else engine.project
        if hasattr(engine, "takes_any_batch"):
            return apply(x.contiguous())
        source = self._shapes[adjoint]
        target = self._shapes[not adjoint]
        return apply(x.reshape(-1, *source).contiguous()).reshape(*x.shape[: -len(source)], *target)

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._shapes

    def fused_with(self, others: Sequence["Projector"]) -> "Projector | None":
        """Return one projector for the frames of this one and then of the `others`, or None.

        Projectors stay apart if their beams or back ends differ, if only some of them suit the fast kernels,
        or if any needs a gradient in its poses.
        """
        beams = [each.geometry for each in (self, *others)]
        kinds = {(A._beam, A.backend, is_separable(A.geometry)) for A in (self, *others)}
        if len(kinds) > 1 or any(g._tracked for g in beams):
            return None
        joined = self.geometry.joined(*beams[1:])
        frames = joined.take(np.arange(joined.views).reshape(-1, self.geometry.views))
        return Projector(frames, self.backend).to(self.gains.device)

    def example(self) -> Tensor:
        return at_least_single(self.gains.new_zeros(self.geometry.sequence_shape))

    @torch.no_grad()
    def norm(self, like: Tensor | None = None) -> float:
        """Return the largest of the frames' norms, to about 2e-4. It is computed once.

        Args:
            like: A tensor on the device to compute on. None is the projector's own device.
        """
        if self._norm is None:
            device = (self.gains if like is None else like).device
            start = self(torch.ones(self.geometry.sequence_shape, device=device))
            square = largest_eigenvalue(lambda y: self(self.adjoint(y)), start, NORM_TOLERANCE, blocks=1)
            self._norm = square**0.5
        return self._norm

    def whitening(self) -> Tensor:
        return self.gains


def _whitening(geometry: Geometry) -> np.ndarray:
    """Return a ramp filter that levels off where the views stop overlapping in Fourier space.

    A view covers a line through the origin, as thick as one over the object's width. The eigenvalue
    of A Aᴴ at a frequency is about the number of views that cover it.
    """
    width = max(geometry.image_shape[-2:]) * geometry.bins_a_pixel
    frequencies = np.fft.rfftfreq(geometry.bins) * min(width, geometry.bins)  # in cycles across the object
    samples = np.geomspace(1, 1 + frequencies[-1], WHITENING_FREQUENCIES) - 1
    angles = geometry.angles_rad[:: max(1, geometry.frames // WHITENING_SAMPLES)]
    apart = np.sin(angles[:, :: max(1, geometry.views // WHITENING_SAMPLES), None] - angles[:, None])
    overlaps = [np.exp(-np.pi * (f * apart) ** 2).sum(-1).max() for f in samples]
    return np.interp(frequencies, samples, geometry.views / np.array(overlaps))
