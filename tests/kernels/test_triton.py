"""The Triton kernels against the native ones, ptwt and the SVD.

They run on a GPU if there is one, and otherwise on Triton's interpreter.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from torch.func import grad, vmap

import mrlr_torch as mrlr
from mrlr_torch import ConeBeam, FanBeam, ParallelBeam, Projector, svt
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.operators import Wavelet
from mrlr_torch.operators import sampling as sampling_operator
from mrlr_torch.operators import wavelet as wavelet_operator
from mrlr_torch.operators.projection.backends import CHECKS
from mrlr_torch.priors import spectrum
from mrlr_torch.priors.thresholding import nuclear_norm
from mrlr_torch.solvers import Problem, fused, passes, solve
from tests.operators.exact import distance
from tests.operators.test_any_rays import random_beam
from tests.priors.test_svt import SPECTRA, by_svd, having
from tests.solvers.histories import untimed

triton = pytest.importorskip("triton")
from triton.runtime import interpreter  # noqa: E402

from mrlr_torch.kernels.gpu import (  # noqa: E402
    backprojection,
    eigen,
    lowrank,
    oblique,
    projection,
    runtime,
    sampling,
    staggering,
    variation,
    wavelet,
)

CPU = torch.device("cpu")
KERNELS = eigen, lowrank, oblique, projection, sampling, backprojection, staggering, variation, wavelet


@pytest.fixture
def interpreted(monkeypatch):
    """What `TRITON_INTERPRET=1` does at import, for one test, so that others in this process can compile."""
    twin, builder = cache(interpreter.InterpretedFunction), interpreter.interpreter_builder
    # Outside debug mode the interpreter computes its overflow checks only to drop them.
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))

    def run(kernel, *arguments, **options):
        scope = interpreter._patch_lang(triton.language.sum.fn)  # for Triton's own helpers
        try:
            twin(kernel.fn).run(*arguments, **options)
        finally:
            scope.restore()

    monkeypatch.setattr(triton.JITFunction, "run", run)
    monkeypatch.setattr(triton.JITFunction, "__call__", lambda f, *a, **k: twin(f.fn).rewrite()(*a, **k))
    monkeypatch.setattr(runtime, "INTERPRETED", True)


def guarded_launch(function, programs, *arguments, **options):
    """Launch on copies that lie between NaNs. A stray write shows there, and a stray read in the result."""
    pens = {}
    for x in filter(torch.is_tensor, arguments):
        assert x.is_contiguous()
        margin = x.nbytes + 4096
        pen = torch.full((x.nbytes + 2 * margin,), 0xFF, dtype=torch.uint8, device=x.device)
        pens[x] = pen[:margin], pen[margin:-margin].view(x.dtype).view(x.shape).copy_(x), pen[-margin:]
    runtime.launch(
        function, programs, *(pens[x][1] if torch.is_tensor(x) else x for x in arguments), **options
    )
    for x, (before, inside, after) in pens.items():
        assert (before == 0xFF).all() and (after == 0xFF).all()
        x.data.copy_(inside)


@pytest.fixture
def gpu(monkeypatch, request):
    """The device on which the kernels run. On the interpreter that is the CPU."""
    for module in KERNELS:
        monkeypatch.setattr(module, "launch", guarded_launch)
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    request.getfixturevalue("interpreted")
    return CPU


@pytest.fixture
def everything_on(gpu, monkeypatch):
    """All that has a kernel goes through it, and nothing can take their place."""
    monkeypatch.setattr(SelfCheck, "passes", lambda *_, instead: True)
    monkeypatch.setattr(torch.linalg, "eigh", None)
    for module in (wavelet_operator, spectrum, fused, passes, sampling_operator):
        monkeypatch.setattr(module, "is_on_gpu", lambda x: True)
        monkeypatch.setattr(module, "is_native", lambda x: False)
    return gpu


def random_geometry(beam, seed):
    """The source may nearly touch the image. With seed 1, a central ray runs at 45°."""
    random = np.random.default_rng([seed, len(beam)])
    shape, pixel = tuple(random.integers(1, 8, 2)), random.uniform(0.3, 3)
    angles = random.uniform(-7, 7, (2, 3))
    angles[0, 0] = np.pi / 4 * seed
    scan = {
        "angles_rad": angles,
        "bins": random.integers(3, 16),
        "image_shape": shape,
        "pixel_size": pixel,
        "detector_pixel": pixel * 3 ** random.uniform(-1, 1),
        "axis_offset_bins": random.uniform(-1.5, 1.5) * (seed != 1),
    }
    ends = {
        "source_origin": pixel * (1 + math.hypot(*shape) / 2) * 10 ** random.uniform(0, 1),
        "origin_detector": pixel * random.uniform(0, 8),
        "source_offset": pixel * random.uniform(-1, 1) * (seed != 1),
    }
    solid = {
        "angles_rad": angles[:1],
        "rows": random.integers(2, 7),
        "image_shape": (random.integers(1, 7), *shape),
    }
    heights = {"source_height": pixel * random.uniform(-1, 1), "plane_offset_rows": random.uniform(-1, 1)}
    return {
        "parallel": lambda: ParallelBeam(**scan),
        "fan": lambda: FanBeam(**scan, **ends),
        "3D parallel": lambda: ParallelBeam(**scan | solid),
        "cone": lambda: ConeBeam(**scan | solid, **ends, **heights),
    }[beam]()


def compare_with_native(g, batch, dtype, gpu):
    A, native, limit = (
        Projector(g, "triton"),
        Projector(g, "native"),
        1e-4 if dtype == torch.float32 else 1e-10,
    )
    x, y = (torch.randn(*batch, *shape, dtype=dtype) for shape in (g.sequence_shape, g.sinogram_shape))
    forwards, backwards = A(x.to(gpu)).cpu(), A.H(y.to(gpu)).cpu()
    assert distance(forwards, native(x)) < limit
    assert distance(backwards, native.H(y)) < limit
    assert abs((forwards * y).sum() - (x * backwards).sum()) < limit / 100 * forwards.norm() * y.norm()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("beam", ["parallel", "fan", "3D parallel", "cone"])
def test_projection_equals_native_and_has_an_exact_adjoint(beam, seed, gpu):
    compare_with_native(random_geometry(beam, seed), (), [torch.float32, torch.float64][seed], gpu)


@pytest.mark.parametrize(("seed", "ndim"), [(3, 3), (4, 3), (5, 3), (7, 2)])
def test_any_rays(seed, ndim, gpu):
    compare_with_native(random_beam(seed, ndim)[:, :1], (), [torch.float32, torch.float64][seed % 2], gpu)


def test_a_helix_with_a_shaking_detector(gpu):
    g = random_geometry("cone", 0)
    compare_with_native(
        g.moved(np.outer([-1, 0, 2], [0, 0, 1])).shifted([0, 1, -1], [1, -2, 0]), (), torch.float32, gpu
    )


def test_several_programs_share_a_frame(gpu):
    scan = {"angles_rad": [[0.1, 3.2]], "bins": 70, "source_origin": 900.0, "origin_detector": 9.0}
    compare_with_native(ConeBeam(**scan, image_shape=(5, 2, 67), rows=5), (), torch.float32, gpu)


TINY = ParallelBeam(angles_rad=[[0.0, 1.0], [0.5, 2.0]], bins=4, image_shape=(2, 2))


def test_one_projection_serves_torch_func_on_a_batch(gpu, monkeypatch):
    def gradients(A, x):
        return vmap(grad(lambda x: A(x).square().sum()))(x)

    A, x, launches = Projector(TINY, "triton"), torch.randn(2, *TINY.sequence_shape), []
    A.engine(gpu, torch.float32)
    monkeypatch.setattr(projection, "launch", lambda *a, **k: launches.append(guarded_launch(*a, **k)))
    assert distance(gradients(A, x.to(gpu)), gradients(Projector(TINY), x)) < 1e-5
    assert len(launches) == 4  # each way, a copy and the kernel


@pytest.mark.parametrize(
    ("name", "levels", "shape"),
    [("db3", 2, (1, 19, 35)), ("haar", 3, (2, 5, 1)), ("sym4", 1, (1, 2, 6)), ("db2", 3, (1, 3, 4, 5))],
)
def test_wavelets_equal_ptwts(name, levels, shape, everything_on):
    W, x = Wavelet(name, levels, len(shape) - 1), torch.randn(shape, dtype=torch.float64)
    assert distance(W(x.to(everything_on)), W._with_ptwt(x, False)) < 1e-14
    assert distance(W.H(x.to(everything_on)), W._with_ptwt(x, True)) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_thresholding_and_its_gradients_at_hard_spectra(dtype, gpu, request):
    a = torch.cat([having(values, 1, (7, 4), dtype, CPU) for values in SPECTRA.values()])
    t, direction = torch.linspace(0.7, 0.9, len(a), dtype=torch.float64), torch.randn_like(a)
    request.getfixturevalue("everything_on")
    inputs = a.to(gpu, copy=True).requires_grad_(), t.to(gpu, copy=True).requires_grad_()
    out = svt(*inputs)
    torch.testing.assert_close(out.cpu(), by_svd(a, t[:, None]), rtol=0, atol=1e-12)
    to_a, to_t = (part.cpu() for part in torch.autograd.grad(out, inputs, direction.to(gpu)))
    da, dt = 1e-6 * torch.randn_like(a), 1e-6 * torch.randn_like(t)
    change = (by_svd(a + da, (t + dt)[:, None]) - by_svd(a - da, (t - dt)[:, None])) / 2
    expected = (direction.conj() * change).real.sum((1, 2))
    torch.testing.assert_close(
        (to_a.conj() * da).real.sum((1, 2)) + to_t * dt, expected, rtol=1e-6, atol=1e-13
    )


def test_small_singular_values_survive_at_any_scale_and_a_bad_entry_stays_at_home(everything_on):
    a = having([1.0, 1e-2, 1e-4, 1e-5, 0.0], 4, (200, 5), torch.float64, CPU)
    scales = torch.tensor([1e-20, 1.0, 1e20, 1.0], dtype=torch.float64)
    a = (a * scales[:, None, None]).float()
    a[3, 2, 1] = torch.nan
    out = svt(a.to(everything_on), 5e-5 * scales).cpu()
    values = torch.linalg.svdvals(out[:3].double()) / scales[:3, None]
    assert (values - torch.tensor([1 - 5e-5, 1e-2 - 5e-5, 5e-5, 0, 0])).abs().max() < 1e-6
    assert out[3].isnan().any()
    assert distance(nuclear_norm(a[1, :, :1].to(everything_on)), a[1, :, 0].norm()) < 1e-6


@pytest.mark.parametrize(("frames", "dtype"), [(33, torch.complex128), (64, torch.float64)])
def test_thresholding_up_to_64_frames(frames, dtype, everything_on):
    """Each column overlaps one other, so that the interpreter is done in two sweeps if every pair meets."""
    a = torch.linalg.qr(torch.randn(70, frames, dtype=dtype)).Q * torch.linspace(0.1, 2, frames)
    first, second = torch.randperm(frames)[: frames // 2 * 2].view(2, -1)
    a[:, first] += a[:, second] * torch.randn(frames // 2, dtype=dtype)
    torch.testing.assert_close(svt(a.to(everything_on), 1.0).cpu(), by_svd(a, 1.0), rtol=0, atol=1e-12)


def test_a_matrix_that_does_not_converge_gives_nan(interpreted, monkeypatch):
    monkeypatch.setattr(eigen, "MOST_SWEEPS", 1)
    a = torch.randn(6, 4, dtype=torch.float64)
    values, _ = eigen.decompose(torch.stack([a.T @ a, torch.eye(4)]), 32)
    assert values[0].isnan().all() and distance(values[1], torch.ones(4)) < 1e-14


def test_a_reconstruction_and_a_training_step_equal_the_cpus(gpu, request):
    g = replace(TINY, image_shape=(2, 4))
    A, prior = Projector(g), mrlr.MRLR(0.002, "haar", 1, 2)
    data = A(torch.rand(g.sequence_shape))

    def prepare(device):
        """The norms take many projections, which the interpreter is spared."""
        return Problem.pose(A.to(device), data.to(device), prior), mrlr.nn.Unrolled(A, prior, 2).to(device)

    def run(problem, network):
        network(data.to(problem.like)).square().sum().backward()
        return solve(problem, iterations=2).image, network.log_steps.grad, network.log_weights.grad

    expected, prepared = run(*prepare(CPU)), prepare(gpu)
    request.getfixturevalue("everything_on")
    A.backend, A._engines = "triton", {}
    for found, wanted in zip(run(*prepared), expected, strict=True):
        assert distance(found, wanted) < 1e-4


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (mrlr.TV(0.3, 0.2, periodic=True), (3, 2, 3, 4)),
        (mrlr.TV(0.3, 0.2, isotropic=False) @ mrlr.operators.Diagonal(0.5), (2, 1, 5)),
        (mrlr.LLR(torch.tensor([[0.5, 9.0]]), (3, 2), shifts=2, span=2), (3, 3, 3)),
        (mrlr.MRLR([0.5, 0.0], "haar", 1, 2), (2, 1, 2, 3)),
        (mrlr.GLR(3.0), (2, 23, 23)),
        (mrlr.TNN(0.5, "haar", 1, 2), (2, 3, 4)),
        (mrlr.Reweighted(mrlr.LLR(0.5, 2), torch.arange(24.0).view(2, 3, 4).cos()), (2, 3, 4)),
    ],
)
def test_a_fused_step_equals_the_cpus(prior, shape, gpu, request):
    data, denoising = torch.randn(shape), mrlr.operators.Identity()
    denoising.ndim = len(shape) - 1
    options = {"iterations": 1, "start": torch.randn(shape)}
    expected = mrlr.reconstruct(denoising, data, prior, **options)
    request.getfixturevalue("everything_on")
    found = mrlr.reconstruct(denoising, data.to(gpu), prior, **options)
    for ours, right in zip(
        (found.image, *found.state.duals), (expected.image, *expected.state.duals), strict=True
    ):
        assert distance(ours, right) < 1e-4
    assert np.allclose(list(untimed(found).values()), list(untimed(expected).values()), rtol=1e-4)


@pytest.mark.parametrize("size", [(3, 4), (2, 3, 4)])
def test_warping_and_its_gradients_equal_the_cpus(size, gpu, request):
    def made(device):
        torch.manual_seed(0)
        values, places = (
            torch.randn(2, n, *size).double().to(device).requires_grad_() for n in (3, len(size))
        )
        spread = sampling_operator.deposit(values, places, size)
        return spread, *torch.autograd.grad(spread.square().sum(), (values, places))

    expected = made(CPU)
    request.getfixturevalue("everything_on")
    assert max(map(distance, made(gpu), expected)) < 1e-12
    nothing = torch.zeros(1, len(size), *size, device=gpu)
    assert sampling_operator.deposit(nothing, nothing, size).equal(nothing)


def test_the_checks_at_first_use_pass(gpu):
    CHECKS["triton"].require(gpu, torch.float32, 2)
    wavelet_operator.CHECK.require(gpu, torch.float32, 2)
    assert spectrum.CHECK.error(gpu, torch.complex128, 4 if gpu == CPU else 32) < spectrum.CHECK.limit


@pytest.fixture
def vast(interpreted, monkeypatch, tmp_path):
    """Makes tensors that are holes in files, and runs only the last program of each launch."""
    builder = interpreter.interpreter_builder

    def last_program(function, programs, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(
                builder, "set_grid_idx", lambda *_: setattr(builder, "grid_idx", (programs - 1, 0, 0))
            )
            runtime.launch(function, 1, *arguments, **options)

    def make(*shape, dtype=torch.float32):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        return torch.from_numpy(np.memmap(path, f"f{dtype.itemsize}", "w+", shape=shape))

    for module in KERNELS:
        monkeypatch.setattr(module, "launch", last_program)
    yield make
    for path in tmp_path.iterdir():
        path.unlink()


def test_projection_reaches_beyond_2_to_the_31(vast):
    """The last program copies only zeros, so the test fills in what the projector reads."""
    slices, width, zeros = 2056, 2**19, projection.TAPS.value
    g = ParallelBeam(
        angles_rad=[0.0], bins=8, rows=slices, image_shape=(slices, 2, width), axis_offset_bins=4 - width / 2
    )
    engine, corner, copies = Projector(g, "triton").engine(CPU, torch.float32), torch.randn(8, 2, 8), []
    volumes, sinograms = vast(2, *g.sequence_shape), torch.zeros(2, *g.sinogram_shape)
    assert volumes[0, 0, :-8].numel() >= 2**31

    def new_empty(shape, device=None):
        if device:  # the interpreter's own call
            return torch.empty(0)
        copies.append(vast(*shape))
        if len(copies) == 1:
            copies[0][1, :, -1, -8 - zeros : -zeros, -8:] = corner.transpose(0, 1)
        elif len(copies) == 3:
            copies[2][1, -8 - zeros : -zeros, :8] = corner[:, 0]
        return copies[-1]

    volumes.new_empty = sinograms.new_empty = new_empty
    projection.project(volumes, sinograms, engine.tables, *engine.layout)
    assert distance(sinograms[1, 0, 0, -8:], corner.sum(1)) < 1e-6
    projection.backproject(sinograms, volumes, engine.tables, *engine.layout)
    assert distance(volumes[1, 0, -8:, 1, -8:], corner[:, 0]) < 1e-6


def test_wavelets_and_eigenvectors_reach_beyond_2_to_the_31(vast, monkeypatch):
    monkeypatch.setattr(torch, "empty_like", lambda x: vast(*x.shape, dtype=x.dtype))
    images, W = vast(2**22 + 1, 1, 8, 64), Wavelet(levels=1)
    images[-1].normal_()
    out = wavelet.transform(images, 2, W.filters[2:], 1, False)
    assert distance(out[-1], W._with_ptwt(images[-1], False)) < 1e-6
    grams = vast(2**29 + 1, 2, 2, dtype=torch.float64)
    monkeypatch.setattr(torch, "empty", lambda shape, dtype, device: vast(*shape, dtype=dtype))
    grams[-1] = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
    assert eigen.decompose(grams, 32)[0][-1].sort().values.tolist() == pytest.approx([1, 3])
