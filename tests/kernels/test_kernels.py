"""The SIMD kernels against plain torch. `test_other_processors` runs this file again for other targets."""

import os
import platform
import subprocess
import sys

import pytest
import torch

from mrlr_torch import Projector, svt
from mrlr_torch.kernels import runtime, spectral
from mrlr_torch.operators import Wavelet
from tests.operators import exact
from tests.operators.exact import GEOMETRIES, distance


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 130, 5), (18, 64, 33), (2, 7, 17)])
def test_gram_matrices(shape):
    a, out = torch.randn(shape), torch.empty(shape[0], shape[2], shape[2], dtype=torch.float64)
    for stored in (a, a.mT.contiguous().mT):
        spectral.gram(stored.numpy(), out.zero_().numpy())
        torch.testing.assert_close(out, a.double().mT @ a.double(), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("n", [1, 2, 3, 17, 96])
def test_eigenvectors_of_unlike_matrices_in_one_batch(n):
    a, graded = torch.randn(4, n, n).double(), torch.logspace(0, -12, n).double()
    factors = [
        a,
        0 * a,
        a[:, :1].expand_as(a),
        a * graded,
        a * graded.flip(0),
        1e-30 * a,
        1e30 * a,
        a.sign().tril(),
    ]
    gram = torch.cat([f.mT @ f for f in factors] + [torch.eye(n).double()[None], graded.diag()[None]])
    values, rows = gram.new_empty(len(gram), n), torch.empty_like(gram, dtype=torch.float32)
    spectral.eigh(gram.numpy(), values.numpy(), rows.numpy())
    expected, rows = torch.linalg.eigvalsh(gram), rows.double()
    assert ((values.sort().values - expected).abs() <= 1e-13 * expected[:, -1:]).all()
    assert (rows @ rows.mT - torch.eye(n)).abs().max() < 1e-5
    assert (((rows.mT * values[:, None]) @ rows - gram).abs() <= 1e-5 * expected[:, -1:, None]).all()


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
    maps = [Projector(GEOMETRIES[name]) for name in ("fan", "cone")]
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
