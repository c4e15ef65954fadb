"""The other programs, each on as many threads as torch has."""

import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astra
import numpy as np
import pywt
import torch
from common import ROOT

import mrlr_torch as mrlr
from mrlr_torch.geometry import Geometry


def astra_projectors(g: Geometry, kernel: str) -> list[int]:
    volume = astra.create_vol_geom(*g.image_shape)
    kind, ends = (
        ("fanflat", (g.source_origin, g.origin_detector)) if isinstance(g, mrlr.FanBeam) else ("parallel", ())
    )
    beams = (astra.create_proj_geom(kind, g.detector_pixel, g.bins, angles, *ends) for angles in g.angles_rad)
    return [astra.create_projector(kernel, beam, volume) for beam in beams]


def astra_pair(g: Geometry, kernel: str) -> Callable[[], object]:
    """A projection and a back-projection, with the frames spread over threads."""
    projectors, pool = astra_projectors(g, kernel), ThreadPoolExecutor(torch.get_num_threads())
    images, sinograms = torch.rand(g.sequence_shape).numpy(), torch.empty(g.sinogram_shape).numpy()
    smears = np.empty_like(images)

    def frame(t: int) -> None:
        astra.projector.direct_FP(projectors[t], images[t], out=sinograms[t])
        astra.projector.direct_BP(projectors[t], sinograms[t], out=smears[t])

    return lambda: list(pool.map(frame, range(g.frames)))


def deepinv_pair(g: Geometry, device: torch.device) -> Callable[[], object]:
    """The same with one `Tomography` a frame, in the quicker of its forms: without the exact adjoint."""
    sys.path.insert(0, str(ROOT))
    from tests.examples.peers import deepinv

    fan = None
    if isinstance(g, mrlr.FanBeam):
        fan = {
            "pixel_spacing": 1.0,
            "source_radius": g.source_origin,
            "detector_radius": g.origin_detector,
            "n_detector_pixels": g.bins,
            "detector_spacing": g.detector_pixel,
        }
    options = {
        "circle": not fan,
        "fan_beam": bool(fan),
        "fan_parameters": fan,
        "adjoint_via_backprop": bool(fan),
    }
    physics = [
        deepinv().physics.Tomography(angles, g.image_shape[0], normalize=False, device=device, **options)
        for angles in torch.tensor(np.rad2deg(g.angles_rad), dtype=torch.float32, device=device)
    ]
    images = torch.rand(g.frames, 1, 1, *g.image_shape, device=device)
    return lambda: [p.A_adjoint(p.A(x)) for p, x in zip(physics, images, strict=True)]


class StraightPort:
    """The paper's MRLR, plainly: ASTRA `strip` frame by frame, PyWavelets, NumPy's SVD, PDFP."""

    def __init__(self, scan: mrlr.Scan, norm: float) -> None:
        self.projectors, self.norm = astra_projectors(scan.geometry, "strip"), norm
        self.data = scan.sinogram.cpu().numpy()
        self.x = np.zeros(scan.sequence_shape, np.float32)
        self.dual, self.layout = self.analyse(self.x)

    def analyse(self, x: np.ndarray) -> tuple[np.ndarray, list]:
        return pywt.coeffs_to_array(pywt.wavedec2(x, "db3", "periodization", 2), axes=(-2, -1))

    def synthesise(self, c: np.ndarray) -> np.ndarray:
        return pywt.waverec2(pywt.array_to_coeffs(c, self.layout, "wavedec2"), "db3", "periodization")

    def step(self) -> None:
        gradient, view = np.empty_like(self.x), np.empty_like(self.data[0])
        for t, projector in enumerate(self.projectors):
            astra.projector.direct_FP(projector, self.x[t], out=view)
            astra.projector.direct_BP(projector, view - self.data[t], out=gradient[t])
        z = self.x - gradient / self.norm**2
        self.dual += self.analyse(np.maximum(z - 0.99 * self.synthesise(self.dual), 0))[0]
        for top, left in np.ndindex(4, 4):
            patch = self.dual[:, 64 * top : 64 * top + 64, 64 * left : 64 * left + 64]
            u, s, vh = np.linalg.svd(patch.reshape(len(patch), -1).T, full_matrices=False)
            patch[:] = ((u * np.minimum(s, 1.0)) @ vh).T.reshape(patch.shape)
        self.x = np.maximum(z - 0.99 * self.synthesise(self.dual), 0)


class Bart:
    """`bart pics` with its locally low-rank prior, on files in `folder`."""

    def __init__(self, scan: mrlr.MRIScan, folder: Path) -> None:
        self.folder, self.shape = folder, scan.sequence_shape
        frames, coils, height, width = scan.kspace.shape
        for name, array, time in (
            ("k", scan.kspace * scan.mask[:, None], frames),
            ("maps", scan.coil_maps, 1),
        ):
            (folder / f"{name}.hdr").write_text(
                f"# Dimensions\n{height} {width} 1 {coils} 1 1 1 1 1 1 {time}\n"
            )
            array.mT.contiguous().cpu().numpy().tofile(folder / f"{name}.cfl")

    def pics(self, iterations: int) -> torch.Tensor:
        command = f"bart pics -d0 -w1 -i{iterations} -R L:7:7:0.00015 -b8 k maps x".split()
        threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        subprocess.run(command, cwd=self.folder, env=threads, check=True, capture_output=True)
        frames, height, width = self.shape
        image = np.fromfile(self.folder / "x.cfl", np.complex64).reshape(frames, width, height)
        return torch.from_numpy(image).mT * (-1) ** (
            height // 2 + width // 2
        )  # BART centres its FFT otherwise
