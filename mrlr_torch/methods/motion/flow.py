"""Start the motion fit from the optical flow between neighbouring frames.

The fit's coarse levels see nothing of a fine, regular texture, and its fine levels lock onto the wrong grain.
But from one frame to the next the sample moves little, so the flow between quick reconstructions is
unambiguous. Their streak artefacts make it rough, which the fit to the views then mends.
"""

import torch
from torch import Tensor

from mrlr_torch.corrections.coarse import coarse_image, mean_attenuation
from mrlr_torch.methods.motion.deformation import Lattice, along_each_axis, at_nodes
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.grids import finest_lattice
from mrlr_torch.methods.motion.levels import modes_of, view_times
from mrlr_torch.methods.motion.mechanics import sampled_at
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.numerics import TINY
from mrlr_torch.priors import TV
from mrlr_torch.scan import Scan

FRAME_ITERATIONS = 50
"""The quick frames get this many iterations."""

FRAME_SMOOTHING = 2e-4
"""The quick frames' weight on total variation in space, in units of the sample's mean attenuation."""

FRAME_COUPLING = 1e-3
"""The quick frames' weight in time, in units of the mean attenuation. With less, the flow follows streaks."""

STAGES = ((4, 2.0), (7, 2.0), (13, 1.5))
"""The flow is refined on lattices with so many nodes across, after a Gaussian of so many pixels."""

SMALLEST_WINDOW_PIXELS = 5
"""A stage is left out if its nodes lie closer than this, since each needs edges in all directions."""

STEPS = 3
"""Each stage takes this many steps of the method of Lucas and Kanade (1981)."""

DAMPING = 0.1
"""A node with under this share of the mean node's information mostly keeps the flow of the stage before."""


@torch.no_grad()
def model_from_flow(scan: Scan, freedom: Freedom, reference: Tensor | None, backend: str) -> MotionModel:
    """Return a model whose field follows the optical flow, and whose object is still empty.

    Args:
        scan: The views to make the frames from.
        freedom: The model's form.
        reference: The image from before the scan, if the model is anchored.
        backend: The projector.
    """
    shape = scan.geometry.image_shape
    frames = _quick_frames(scan, backend).float()
    times = view_times(scan)[1]
    origin = len(frames) // 2
    if reference is not None:
        frames = torch.cat([reference[None].to(frames), frames])
        times = torch.cat([times.new_zeros(1), times])
        origin = 0
    lattice = finest_lattice(shape, max(shape), frames.device)
    pixel = 2 / max(shape)
    paths = _paths(frames, origin, lattice) * pixel
    nodes = modes_of(scan, freedom).fitted(times, paths)
    return MotionModel(scan, frames.new_zeros(shape), nodes, freedom)


def _quick_frames(scan: Scan, backend: str) -> Tensor:
    density = mean_attenuation(scan, scan.operator(backend))
    prior = TV(FRAME_SMOOTHING * density, FRAME_COUPLING * density)
    return coarse_image(scan, backend, FRAME_ITERATIONS, prior=prior)


def _paths(frames: Tensor, origin: int, lattice: Lattice) -> Tensor:
    """Return `(T, ndim, *nodes)`: how many pixels each node of the frame `origin` has moved in each frame."""
    rest = lattice.in_pixels(frames.shape[1:])
    paths = rest.new_zeros(len(frames), *rest.shape)
    for step in -1, 1:
        for now in range(origin + step, len(frames) if step > 0 else -1, step):
            flow = optical_flow(frames[now - step], frames[now])
            paths[now] = paths[now - step] + sampled_at(flow, rest + paths[now - step])
    return paths


def optical_flow(one: Tensor, other: Tensor) -> Tensor:
    """Return `(ndim, *space)`: by how many pixels each point of one image lies further on in the other."""
    shape = one.shape
    pixels = torch.stack(torch.meshgrid([torch.arange(n).to(one) for n in shape], indexing="ij"))
    flow = torch.zeros_like(pixels)
    identity = torch.eye(len(shape)).to(one)
    for count, width in STAGES:
        if max(shape) / (count - 1) < SMALLEST_WINDOW_PIXELS:
            break
        to_pixels = Lattice.over(shape, count, one.device).to_pixels(shape, 2 / max(shape))
        fixed, moving = along_each_axis([_gaussian(n, width, one) for n in shape], torch.stack([one, other]))
        slopes = torch.stack([_slope(fixed, axis) for axis in range(len(shape))])
        information = at_nodes(slopes[:, None] * slopes, to_pixels).movedim((0, 1), (-2, -1))
        typical = information.diagonal(0, -2, -1).mean()
        inverse = torch.linalg.inv(information + (DAMPING * typical + TINY) * identity)
        for _ in range(STEPS):
            difference = fixed - sampled_at(moving[None], pixels + flow)[0]
            pull = at_nodes(slopes * difference, to_pixels).movedim(0, -1)
            flow += along_each_axis(to_pixels, (inverse @ pull[..., None])[..., 0].movedim(-1, 0))
    return flow


def _slope(image: Tensor, axis: int) -> Tensor:
    return torch.gradient(image, dim=axis)[0] if image.shape[axis] > 1 else torch.zeros_like(image)


def _gaussian(size: int, width: float, like: Tensor) -> Tensor:
    """Return the matrix that smooths a line of this size by a Gaussian of this many pixels."""
    places = torch.arange(size).to(like)
    weights = (-((places[:, None] - places) / width).square().clamp_max(50) / 2).exp()
    return weights / weights.sum(1, keepdim=True)
