"""RTK's projectors and 4D ROOSTER on our scans. They need `pip install itk-rtk`."""

from collections.abc import Callable
from typing import Any

import itk
import numpy as np
import torch
from itk import RTK

import mrlr_torch as mrlr
from mrlr_torch.scan.frames import Frames

SPACE_GAMMA, TIME_GAMMA, LOOPS = 7e-4, 4e-4, 5
"""Tuned for the lung scan, against its truth."""

GRADIENT_STEPS, TV_STEPS = 4, 10
"""In each loop. They are RTK's own defaults."""

UNUSED = ["MotionMask", "WaveletsSpatialDenoising", "Warping", "L0TemporalDenoising", "TNVDenoising"]
"""Further steps of the filter, which are not all off by default."""


def centred(array: np.ndarray, *spacings: float) -> Any:
    """An ITK image whose first axes, fastest first, have these spacings and their middle at 0."""
    image, extra = itk.image_from_array(np.ascontiguousarray(array, "f4")), array.ndim - len(spacings)
    image.SetSpacing([*spacings, *[1.0] * extra])
    image.SetOrigin(
        [(1 - n) / 2 * step for n, step in zip(array.shape[::-1], spacings, strict=False)] + [0] * extra
    )
    return image


def orbit_of(g: mrlr.ConeBeam, angles: np.ndarray) -> Any:
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(angles):
        orbit.AddProjection(g.source_origin, g.source_origin + g.origin_detector, angle)
    return orbit


def rtk_pair(g: mrlr.ConeBeam) -> Callable[[], None]:
    """Joseph's projection and the voxel-driven back-projection of a frame, on torch's number of threads."""
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    volume = centred(np.random.default_rng(0).random(g.image_shape), *[g.pixel_size] * 3)
    views = centred(np.ones(g.sinogram_shape[1:]), *[g.detector_pixel] * 2)
    orbit = orbit_of(g, g.angles_rad[0])
    both = type(volume), type(volume)

    def pair() -> None:
        for kind, target, source in (
            (RTK.JosephForwardProjectionImageFilter, views, volume),
            (RTK.BackProjectionImageFilter, volume, views),
        ):
            step = kind[both].New(Geometry=orbit, InPlace=False)
            step.SetInput(0, target)
            step.SetInput(1, source)
            step.Update()

    return pair


def rooster(scan: mrlr.Scan, phases: int) -> torch.Tensor:
    """From an FDK image of all the views. RTK turns about its y, and its z runs down our rows."""
    g, phase = scan.geometry, scan.phase[0].double()
    order = phase.argsort().numpy()
    orbit = orbit_of(g, g.angles_rad[0, order])
    views, voxel = centred(scan.sinogram[0, order].numpy(), *[g.detector_pixel] * 2), [g.pixel_size] * 3
    empty = np.zeros(g.image_shape).transpose(1, 0, 2)

    fdk = RTK.FDKConeBeamReconstructionFilter[type(views)].New(Geometry=orbit)
    fdk.SetInput(0, centred(empty, *voxel))
    fdk.SetInput(1, views)
    fdk.Update()
    start = centred(np.stack([itk.array_from_image(fdk.GetOutput())] * phases), *voxel)

    weights = itk.Array2D[itk.F](phases, g.views)
    weights.Fill(0.0)
    frames = Frames.phases(np.arange(g.views), phase[order].numpy(), phases)
    for frame, view, share in zip(
        np.repeat(range(phases), frames.counts), frames.numbers, frames.shares, strict=True
    ):
        weights.SetElement(int(frame), int(view), float(share))
    solver = RTK.FourDROOSTERConeBeamReconstructionFilter[type(start), type(views)].New(
        InputVolumeSeries=start,
        InputProjectionStack=views,
        Geometry=orbit,
        MainLoop_iterations=LOOPS,
        CG_iterations=GRADIENT_STEPS,
        TV_iterations=TV_STEPS,
        GammaTVSpace=SPACE_GAMMA,
        GammaTVTime=TIME_GAMMA,
        PerformPositivity=True,
        PerformTVSpatialDenoising=True,
        PerformTVTemporalDenoising=True,
        **{f"Perform{step}": False for step in UNUSED},
    )
    solver.SetWeights(weights)
    solver.SetSignal(phase[order].tolist())
    solver.Update()
    return torch.from_numpy(itk.array_from_image(solver.GetOutput())).transpose(1, 2)
