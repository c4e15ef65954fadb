"""The ASTRA back end: its CUDA projectors for CUDA tensors, and its 2D strip projectors on the CPU.

ASTRA reads and writes torch's memory through DLPack, one frame at a time and in float32. It gets all
lengths in pixels. On CUDA its back-projection is close to the adjoint, but is not exactly that.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import FanBeam, Geometry
from mrlr_torch.geometry.astra import CURVED, with_radii
from mrlr_torch.kernels.cpu.runtime import spread

try:
    import astra
    import astra.experimental
except ImportError as missing:
    raise InputError(
        f"backend='astra', and a GPU without Triton, need ASTRA, which cannot be imported ({missing}); "
        "run pip install astra-toolbox, or use the native back end on the CPU"
    ) from None

SAMPLING_SLACK_BINS = 0.25
"""A pixel may be this many bins wider than it has samples, so that a ratio of 1.01 does not double them."""

WIDEST_STRIP_FAN_DEG = 60
"""The widest fan for ASTRA's `strip_fanflat`, whose error grows from 2% in a fan of 60° to 30% at 90°."""

_locks: dict[torch.device, threading.Lock] = {}


class Backend:
    """One ASTRA projector for each frame. The projectors are deleted with this object."""

    def __init__(self, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> None:
        _require_support(geometry, device)
        self.geometry = geometry
        self.device = device
        self.dtype = dtype
        self.volumes = geometry.rows is not None
        self.library = astra.projector3d if self.volumes else astra.projector
        self.projectors: list[int] = []
        weakref.finalize(self, self.library.delete, self.projectors)
        self.grid = astra.create_vol_geom(*geometry.image_shape[-2:], *geometry.image_shape[:-2])
        kernel, self.beams = _describe(geometry, device)
        options = _supersampling(geometry) if device.type == "cuda" and not geometry.curved else None
        self.projectors.extend(
            astra.create_projector(kernel, beam, self.grid, options) for beam in self.beams
        )

    def project(self, images: Tensor) -> Tensor:
        _, views, *rows, bins = self.geometry.sinogram_shape
        return self._exchange(self._each_frame(images, (*rows, views, bins), False)).contiguous()

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._each_frame(self._exchange(sinograms), self.geometry.image_shape, True)

    def _exchange(self, sinograms: Tensor) -> Tensor:
        """Convert to or from ASTRA's sinograms, whose lengths are in pixels and whose rows come first."""
        return self.geometry.pixel_size * (sinograms.transpose(2, 3) if self.volumes else sinograms)

    def _each_frame(self, inputs: Tensor, shape: tuple[int, ...], adjoint: bool) -> Tensor:
        sources = inputs.float().contiguous().flatten(0, 1)  # ASTRA overlooks some strides
        targets = sources.new_full((len(sources), *shape), torch.nan)  # what it leaves unwritten will show
        pairs = list(zip(sources.unbind(), targets.unbind(), strict=True))

        def run(number: int) -> None:
            self._one_frame(number % len(self.projectors), *pairs[number], adjoint)

        if self.device.type == "cpu":
            spread(run, np.ndindex(len(pairs)))
        else:
            with _exclusive_use(self.device):
                _last_error()  # an error that is in the log now belongs to someone else
                for number in range(len(pairs)):
                    try:
                        run(number)
                        error = _last_error()
                    except astra.log.AstraError as failure:
                        error = f": {failure}"
                    if error:
                        raise RuntimeError(
                            f"ASTRA failed on {self.device}{error} (it allocates outside torch; "
                            "if memory is short, torch.cuda.empty_cache() may help)"
                        )
        return targets.view(*inputs.shape[:2], *shape).to(self.dtype)

    def _one_frame(self, frame: int, source: Tensor, target: Tensor, adjoint: bool) -> None:
        """Project or back-project one frame into `target`.

        In 3D ASTRA's direct calls hide a failure: they leave zeros and empty the log. So the data are linked
        there, since calls on linked data raise.
        """
        if not self.volumes:
            direct = astra.projector.direct_BP if adjoint else astra.projector.direct_FP
            direct(self.projectors[frame], source, out=target)
            return
        volume, views = (target, source) if adjoint else (source, target)
        composite = astra.experimental.do_composite_BP if adjoint else astra.experimental.do_composite_FP
        links: list[int] = []
        try:
            links.append(astra.data3d.link("-vol", self.grid, volume))
            links.append(astra.data3d.link("-sino", self.beams[frame], views))
            composite(self.projectors[frame], links[:1], links[1:])
        finally:
            astra.data3d.delete(links)


@contextmanager
def _exclusive_use(device: torch.device) -> Iterator[None]:
    """Give ASTRA the device to itself, since it keeps the geometry in constant memory.

    ASTRA works on the current device, on streams that keep their order with the default stream only.
    """
    with _locks.setdefault(device, threading.Lock()), torch.cuda.device(device):
        ours = torch.cuda.current_stream()
        default = torch.cuda.default_stream()
        default.wait_stream(ours)
        try:
            yield
        finally:
            ours.wait_stream(default)


def _last_error() -> str:
    """Take the last error out of ASTRA's log. Its 2D CUDA calls report a failure nowhere else."""
    return str(astra.log.AstraError(append_log=True))


def _require_support(geometry: Geometry, device: torch.device) -> None:
    if not hasattr(astra.projector, "direct_FP"):
        raise InputError(f"ASTRA {astra.__version__} is too old; install astra-toolbox 2.5 or later")
    if geometry.curved:
        _require_curved_support(geometry, device)
    if device.type == "cpu":
        if geometry.rows is not None:
            raise InputError("ASTRA has no 3D projector for the CPU; use the native back end, or CUDA")
    elif device.type != "cuda":
        raise InputError(f"no projector runs on {device}; use the CPU or CUDA")
    elif not astra.use_cuda():
        raise InputError(
            f"the tensor is on {device}, but ASTRA cannot use CUDA; mrlr doctor shows what works"
        )
    elif 1 in (geometry.bins, geometry.image_shape[-1]):  # it would take the wrong axis for the pitch
        raise InputError("ASTRA on CUDA needs at least 2 bins and 2 image columns; use the CPU")


def _require_curved_support(geometry: Geometry, device: torch.device) -> None:
    """Refuse a curved detector that ASTRA's kernels for `cyl_cone_vec` cannot serve."""
    mend = "use the native or the triton back end"
    if geometry.rows is None or device.type != "cuda":
        raise InputError(f"ASTRA projects onto a curved detector only in 3D and on CUDA; {mend}")
    if _supersampling(geometry)["DetectorSuperSampling"] > 1:
        raise InputError(
            f"a bin covers {1 / geometry.bins_a_pixel:.2g} voxels, but on a curved detector ASTRA traces one "
            f"ray for each bin and would skip voxels; make them as wide as the bins, or {mend}"
        )


def _describe(g: Geometry, device: torch.device) -> tuple[str, list[dict[str, Any]]]:
    """Return the name of ASTRA's kernel, and its projection geometry for each frame."""
    diverging = not g.parallel
    cuda = device.type == "cuda"
    if g.rows is not None:
        kind = "cone_vec" if diverging else "parallel3d_vec"
        vectors = _vectors_3d(g)
        if g.curved:
            kind = CURVED
            vectors = with_radii(vectors)
        return "cuda3d", [astra.create_proj_geom(kind, g.rows, g.bins, frame) for frame in vectors]
    if not cuda and isinstance(g, FanBeam) and _suits_strips(g):
        pitch, *ends = (
            length / g.pixel_size for length in (g.detector_pixel, g.source_origin, g.origin_detector)
        )
        return "strip_fanflat", [
            astra.create_proj_geom("fanflat", pitch, g.bins, a, *ends) for a in g.angles_rad
        ]
    kind, kernel = ("fanflat_vec", "line_fanflat") if diverging else ("parallel_vec", "strip")
    beams = [astra.create_proj_geom(kind, g.bins, frame) for frame in _vectors_2d(g)]
    return "cuda" if cuda else kernel, beams


def _supersampling(g: Geometry) -> dict[str, int]:
    """Return ASTRA's options for the number of samples in a pixel and in a bin.

    With one sample each, the CUDA kernels would skip bins under a wide pixel, and pixels in a wide bin.
    """
    return {
        "VoxelSuperSampling": max(1, math.ceil(g.bins_a_pixel - SAMPLING_SLACK_BINS)),
        "DetectorSuperSampling": max(1, math.ceil(1 / g.bins_a_pixel - SAMPLING_SLACK_BINS)),
    }


def _suits_strips(g: FanBeam) -> bool:
    """Tell whether ASTRA's `strip_fanflat` can serve this fan. That kernel takes no offsets."""
    half_angle = np.arctan(g.bins * g.detector_pixel / 2 / (g.source_origin + g.origin_detector))
    return g.axis_offset_bins == g.source_offset == 0 and half_angle <= np.deg2rad(WIDEST_STRIP_FAN_DEG / 2)


def _vectors_2d(g: Geometry) -> NDArray:
    """Return `(frames, views, 6)`, in pixels. A parallel beam's direction stays a unit vector."""
    vectors = g.vectors()
    first_length = 2 if g.parallel else 0
    vectors[..., first_length:] /= g.pixel_size
    return vectors


def _vectors_3d(g: Geometry) -> NDArray:
    """Return `(frames, views, 12)`: source or direction, the detector's centre, its column and row steps."""
    vectors = g.all_poses() * [1, -1, 1]  # in ASTRA's volumes, unlike its images, y grows with the row
    first_length = 1 if g.parallel else 0  # a parallel beam's direction stays a unit vector
    vectors[:, :, first_length:] /= g.pixel_size
    return vectors.reshape(g.frames, g.views, 12)
