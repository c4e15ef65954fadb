"""One small instance of every operator. To put a new one through the shared tests, add a line here."""

from functools import partial

import scipy.sparse
import torch

from mrlr_torch import ConeBeam, FanBeam, ParallelBeam
from mrlr_torch import operators as ops
from mrlr_torch.operators.copies import Mix, Shifts
from mrlr_torch.operators.cosine import CosineSlices
from mrlr_torch.operators.wavelet import subbands

FRAMES, VOLUMES = (3, 6, 7), (3, 4, 6, 7)
SCAN = {"angles_rad": [[0.0, 1.0], [0.5, 2.0], [4.0, 2.4]], "bins": 10, "axis_offset_bins": 0.4}
ENDS = {"source_origin": 20.0, "origin_detector": 5.0}
PARALLEL = ParallelBeam(**SCAN, image_shape=FRAMES[1:])


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def sparse():
    return scipy.sparse.random(9, 42, density=0.2, random_state=0)


def mri():
    return ops.CartesianMRI(noise(2, 6, 7), torch.rand(3, 1, 7) < 0.6)


OPERATORS = {
    "identity": (ops.Identity, FRAMES),
    "diagonal": (lambda: ops.Diagonal(torch.randn(6, 7)), FRAMES),
    "complex diagonal": (lambda: ops.Diagonal(noise(6, 7)), FRAMES),
    "gradient": (ops.Gradient, FRAMES),
    "3D gradient": (lambda: ops.Gradient(3), VOLUMES),
    "time difference": (ops.TimeDifference, FRAMES),
    "periodic time difference": (lambda: ops.TimeDifference(periodic=True), FRAMES),
    "wavelet": (lambda: ops.Wavelet("db2", 2), FRAMES),
    "3D wavelet": (lambda: ops.Wavelet("sym4", 2, ndim=3), VOLUMES),
    "cosine": (CosineSlices, FRAMES),
    "3D cosine": (lambda: CosineSlices(3), VOLUMES),
    "patches": (lambda: ops.Patches(FRAMES, (4, 3), span=2), FRAMES),
    "3D patches of subbands": (lambda: ops.Patches(VOLUMES, 2, None, subbands(VOLUMES[1:], 1)[0]), VOLUMES),
    "shifts": (lambda: Shifts([[0, 0], [1, 2]]), FRAMES),
    "mix": (lambda: Mix([1.0, -2.0]), (2, *FRAMES)),
    "warp": (lambda: ops.Warp(2 * torch.randn(3, 2, 8, 9), FRAMES[1:], balanced=True), FRAMES),
    "3D warp": (lambda: ops.Warp(torch.randn(3, 3, *VOLUMES[1:])), VOLUMES),
    "dense matrix": (lambda: ops.Matrix(torch.randn(3, 5, 42), FRAMES), FRAMES),
    "complex matrix": (lambda: ops.Matrix(noise(5, 126), FRAMES), FRAMES),
    "sparse matrix": (lambda: ops.Matrix(sparse(), FRAMES), FRAMES),
    "complex sparse matrix": (lambda: ops.Matrix(sparse() * (1 + 2j), FRAMES), FRAMES),
    "MRI": (mri, FRAMES),
    "parallel": (lambda: ops.Projector(PARALLEL), FRAMES),
    "fan": (lambda: ops.Projector(FanBeam(**SCAN, **ENDS, image_shape=FRAMES[1:])), FRAMES),
    "3D parallel": (lambda: ops.Projector(ParallelBeam(**SCAN, rows=5, image_shape=VOLUMES[1:])), VOLUMES),
    "cone": (lambda: ops.Projector(ConeBeam(**SCAN, **ENDS, rows=5, image_shape=VOLUMES[1:])), VOLUMES),
    "ASTRA": (lambda: ops.Projector(PARALLEL, "astra"), FRAMES),
    "pair": (
        lambda: ops.Pair(
            partial(torch.roll, shifts=1), partial(torch.roll, shifts=-1), FRAMES, torch.float64
        ),
        FRAMES,
    ),
    "algebra": (lambda: 2 * ops.Projector(PARALLEL) @ (ops.Wavelet().H - ops.Identity()), FRAMES),
}
"""What makes each operator, and the shape of its input."""
