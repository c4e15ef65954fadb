"""Fit one object and its deformation to all the views of a scan, coarse to fine.

Optical flow between reconstructed frames would mostly follow their streaks. Here nothing is
reconstructed frame by frame, and each view counts at its own time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d
from tqdm.auto import tqdm

from mrlr_torch.methods.motion.deformation import BOLD, CAUTIOUS, Deformation, interpolation
from mrlr_torch.methods.motion.particles import Camera, centres
from mrlr_torch.numerics import full_precision
from mrlr_torch.scan import Scan

LEVELS = {24: 300, 36: 300, 56: 300, 80: 400}
"""Particles along each axis, and the steps of Adam taken with them."""

BATCH = 32
"""Views in a step."""

EDGES = 5e-4
"""The weight on the object's total variation."""


class Motion(NamedTuple):
    """What the fit found.

    Attributes:
        displacement: The point whose mean position is pixel p lies at p + displacement[t] in frame t, in
            pixels along rows and columns. `(T, 2, H + 2 m, W + 2 m)`: its margin holds the points that
            move into the image.
        drift: Shaped like the sinogram: what the motion adds to each view, compared with the middle of its
            frame. Less this, the views of a frame all show one instant.
    """

    displacement: Tensor
    drift: Tensor


def _times(scan: Scan) -> tuple[Tensor, Tensor]:
    """When each view was taken, and the middle of each frame, from 0 to 1.

    Only a continuous scan tells the former. Frames that came ready-made count as instants. In frames by
    phase, time is the phase.
    """
    frames, views = scan.geometry.angles_rad.shape
    if scan.periodic and scan.phase is not None:
        return scan.phase, torch.arange(frames) / frames
    if scan.view_index is None:
        order = torch.arange(frames)[:, None].expand(frames, views)
    else:
        order = scan.acquisition_order() - scan.acquisition_order().min()
    times = (order + 0.5) / (order.max() + 1)
    return times, times.mean(1)


def estimate_motion(scan: Scan, progress: bool = False, pause: Callable[[], None] = lambda: None) -> Motion:
    """The motion in a 2D scan, on its device. `pause` is called every few steps."""
    like = scan.sinogram.new_zeros((), dtype=torch.float32)
    g, (times, middles) = scan.geometry, (t.to(like) for t in _times(scan))
    angles = torch.tensor(g.angles_rad).to(like)
    unit = 4 * scan.sinogram.abs().mean().clamp_min(1e-30)  # makes the penalties' weights fit any scale
    with full_precision(like.device):
        with torch.inference_mode(False), torch.enable_grad():
            deformation, density = _fit(scan, unit, times.flatten(), angles.flatten(), progress, pause)
        with torch.no_grad():
            nodes, camera = deformation.nodes(), Camera(g, len(density), like)
            chosen, blur = _occupied(density), camera.blur(camera.cells, camera.bins)

            def views(t: int, when: Tensor) -> Tensor:
                return camera.cast(density, chosen, nodes, deformation.basis(when), angles[t]) @ blur

            drift = [views(t, times[t]) - views(t, middles[t].expand(g.views)) for t in range(g.frames)]
            side = max(g.image_shape)
            moves = torch.tensordot(deformation.basis(middles), nodes, 1) * side / 2
            margin = min(
                side // 8, int(torch.cat([moves[:, 0, [0, -1]], moves[:, 1, :, [0, -1]].mT]).abs().max()) + 1
            )
            sizes = [n + 2 * margin for n in g.image_shape]
            rows, columns = (interpolation(centres(n, like) * n / side)[0] for n in sizes)
            displacement = rows @ moves @ columns.T
    return Motion(displacement.to(scan.sinogram), unit * torch.stack(drift))


def _occupied(density: Tensor) -> Tensor:
    """The particles in or beside matter. The others are left out, for speed."""
    density = density.detach()
    return (max_pool2d(density[None], 3, 1, 1) >= 0.02 * density.max()).flatten().nonzero()[:, 0]


def _typical_density(views: Tensor, pitch: float) -> float:
    """That of the uniform disc whose views have the same sum and the same sum of squares."""
    mass, energy = (float(v.sum(1).mean()) * pitch for v in (views.abs(), views**2))
    return energy**2 / mass**3 if mass > 1e-9 else 0.0


def _total_variation(density: Tensor) -> Tensor:
    squares = density.diff(dim=0)[:, :-1] ** 2 + density.diff(dim=1)[:-1] ** 2
    return (squares + 1e-4).sqrt().sum() * 2 / len(density)


def _fit(
    scan: Scan, unit: Tensor, times: Tensor, angles: Tensor, progress: bool, pause: Callable[[], None]
) -> tuple[Deformation, Tensor]:
    data = (scan.sinogram / unit).flatten(0, 1).to(times)
    weights = torch.ones_like(data) if scan.ray_weights is None else scan.ray_weights.flatten(0, 1).to(times)
    usable = times.argsort(stable=True)
    usable = usable[weights[usable].any(1)]
    generator = torch.Generator().manual_seed(0)
    deformation, density = Deformation().to(times.device), times.new_full((2, 2), 0.05)
    path_optimiser = torch.optim.Adam(deformation.parameters(), betas=(0.9, 0.99), foreach=True)
    basis = deformation.basis(times)

    with tqdm(total=sum(LEVELS.values()), desc="motion", disable=not progress, leave=False) as bar:
        for count, steps in LEVELS.items():
            density = interpolate(density.detach()[None, None], count, mode="bilinear")[0, 0].requires_grad_()
            density_optimiser = torch.optim.Adam([density], betas=(0.9, 0.99))
            camera, path_weights = (
                Camera(scan.geometry, count, times),
                CAUTIOUS if count == min(LEVELS) else BOLD,
            )
            low, high = max(float(camera.bins[0]), -2), min(float(camera.bins[-1]), 2)
            samples = torch.arange(low + camera.spacing / 2, high, 0.75 * camera.spacing).to(times)
            blur, data_blur = (
                camera.blur(camera.cells, samples),
                camera.blur(camera.bins, samples, camera.spacing**2 / 24),
            )
            sample_weights = weights @ data_blur
            targets, sample_weights = (
                (weights * data) @ data_blur / sample_weights.clamp_min(1e-30),
                sample_weights / sample_weights[usable].mean(),
            )
            density_learning_rate = 0.05 * _typical_density(targets[usable], 0.75 * camera.spacing)
            for step in range(steps):
                pace = min(1, 2.5 * (1 - step / steps) + 0.05) if count == max(LEVELS) else 1
                waiting = count == min(LEVELS) and step < 40  # until there is an object to move
                path_optimiser.param_groups[0]["lr"] = 0 if waiting else 0.015 * pace / count**0.5
                density_optimiser.param_groups[0]["lr"] = density_learning_rate * pace
                if step % 25 == 0:
                    chosen = _occupied(density)
                    pause()
                strata = (
                    torch.arange(BATCH) + torch.rand(BATCH, generator=generator, dtype=torch.float64)
                ) / BATCH
                views, nodes = usable[(strata * len(usable)).long()], deformation.nodes()
                residual = (
                    camera.cast(density, chosen, nodes, basis[views], angles[views]) @ blur - targets[views]
                )
                misfit = 100 * (sample_weights[views] * residual**2).mean()
                prior = EDGES * _total_variation(density) + deformation.penalty(
                    nodes, density.detach(), path_weights
                )
                (misfit + prior).backward()
                for optimiser in (path_optimiser, density_optimiser):
                    optimiser.step()
                    optimiser.zero_grad()
                density.detach().relu_()
                bar.update()
    return deformation, density.detach()
