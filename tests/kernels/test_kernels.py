"""The SIMD kernels against plain torch. `test_other_processors` runs this file again for other targets."""

import os
import platform
import subprocess
import sys

import pytest
import torch

from mrlr_torch import ParallelBeam, Projector, svt
from mrlr_torch.kernels.cpu import runtime, spectral
from mrlr_torch.operators import Wavelet
from mrlr_torch.priors.thresholding import clip_singular_values
from tests.operators import exact
from tests.operators.exact import GEOMETRIES, distance


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 130, 5), (18, 64, 33), (2, 17, 7), (3, 1030, 21)])
@pytest.mark.parametrize("flipped", [False, True])
def test_thresholding_in_either_memory_order(shape, flipped):
    a = torch.randn(shape).mT.contiguous().mT if flipped else torch.randn(shape)
    u, s, vh = torch.linalg.svd(a.double(), full_matrices=False)
    limits = 0.9 * s.median(1).values
    assert distance(svt(a, limits).double(), (u * (s - limits[:, None]).relu()[:, None]) @ vh) < 1e-5


@pytest.mark.parametrize("limit", [1e-1, 1e-3, 1e-5])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_long_matrices_keep_their_small_singular_values(limit, scale):
    """Products in float32 are quicker, but must be given up where they would lose these."""
    u, v = (torch.linalg.qr(torch.randn(n, 16).double()).Q for n in (2000, 16))
    values = torch.logspace(0, -6, 16).double()
    clipped = clip_singular_values((scale * (u * values) @ v.T).float(), scale * limit).double() / scale
    assert distance(clipped, (u * values.clamp_max(limit)) @ v.T) < 1e-4 + 2e-7 / limit


@pytest.mark.parametrize("n", [1, 2, 3, 17, 96])
def test_singular_values_of_unlike_matrices_in_one_batch(n):
    a, graded = torch.randn(4, n, n).double(), torch.logspace(0, -12, n).double()
    kinds = [
        a,
        0 * a,
        a[:, :1].expand_as(a),
        a * graded,
        a * graded.flip(0),
        1e-30 * a,
        1e30 * a,
        a.sign().tril(),
    ]
    matrices = torch.cat([*kinds, torch.eye(n).double()[None], graded.diag()[None]])
    values, expected = matrices.new_empty(len(matrices), n), torch.linalg.svdvals(matrices) ** 2
    spectral.singular_values(matrices.numpy(), values.numpy())
    assert ((values.sort(descending=True).values ** 2 - expected).abs() <= 1e-13 * expected[:, :1]).all()


@pytest.mark.parametrize("shape", [(37, 70), (5, 18, 35)])
def test_wavelets(shape):
    W, x = Wavelet("db3", 2, len(shape)), torch.randn(3, *shape)
    for inverse in (False, True):
        assert distance(W._with_kernel(x, inverse), W._with_ptwt(x, inverse)) < 1e-6


@pytest.mark.parametrize("name", ["parallel, wide bins", "parallel, narrow bins", "fan, off-centre", "cone"])
def test_projections(name):
    g = GEOMETRIES[name]
    A, x, y = Projector(g), torch.rand(g.sequence_shape), torch.rand(g.sinogram_shape)
    assert distance(A(x), exact.sinogram(g, x, 4 if g.rows else 24)) < (0.03 if g.rows else 0.01)
    assert distance((x * A.H(y)).sum(), (A(x) * y).sum()) < 1e-5


@pytest.mark.parametrize("team", [True, False], ids=["OpenMP", "Python threads"])
def test_threads_change_no_result_and_pass_on_failures(team, monkeypatch):
    lone = ParallelBeam(angles_rad=[[0.2, 1.1, 2.0, 2.9]], bins=30, image_shape=(21, 26))  # threads share it
    maps = [Projector(g) for g in (GEOMETRIES["fan"], GEOMETRIES["cone"], lone)]
    inputs = [torch.rand(A.geometry.sequence_shape) for A in maps]

    def results():
        return [svt(Wavelet()(A.H(A(x))), 1.0) for A, x in zip(maps, inputs, strict=True)]

    expected, threads = results(), torch.get_num_threads()
    monkeypatch.setattr(runtime, "_team", runtime._team if team else None)
    torch.set_num_threads(3)
    try:
        for found, wanted in zip(results(), expected, strict=True):
            assert distance(found, wanted) < 1e-6
        with pytest.raises(ZeroDivisionError):
            runtime.spread(divmod, [(1,), (2,)], 0)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.long
@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64"), reason="the portable code is what runs here"
)
def test_other_processors(request):
    """Compile for a processor without AVX. The code is kept in pytest's cache, for the next run."""
    cache = str(request.config.cache.mkdir("numba-generic"))
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not other_processors and not threads"]
    run = subprocess.run(command, env=os.environ | target, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
