from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.methods import CATALOGUE
from mrlr_torch.methods.motion import estimate_motion
from mrlr_torch.methods.motion.deformation import Lattice, centres
from mrlr_torch.methods.motion.regulariser import _stencils
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.operators import Warp
from mrlr_torch.phantom import Phantom, simulate
from tests.operators.exact import distance

CPU = torch.device("cpu")


def points(shape):
    """`(ndim, *shape)`, in half-widths."""
    return torch.stack(torch.meshgrid([centres(n, 2 / max(shape), CPU) for n in shape], indexing="ij"))


def blob(at, centre):
    return torch.exp(-(at.movedim(0, -1) - torch.as_tensor(centre)).square().sum(-1) / 0.06)


def at_centre(displacement):
    return displacement[(..., *(n // 2 for n in displacement.shape[2:]))]


@pytest.mark.parametrize("shape", [(30, 40), (18, 24, 21)])
def test_an_object_is_carried_along_an_affine_map(shape):
    ndim, lattice = len(shape), Lattice.over(shape, 7, CPU)
    matrix, shift = torch.eye(ndim) + 0.1 * torch.randn(ndim, ndim), 0.1 * torch.randn(ndim)
    nodes = torch.stack(torch.meshgrid(lattice.axes, indexing="ij"), -1)
    moves = (nodes @ matrix.T + shift - nodes).movedim(-1, 0)[None]
    origins = ((points(shape).movedim(0, -1) - shift) @ matrix.inverse().T).movedim(-1, 0)
    sharp, blurred = (
        distance(
            Renderer(lattice, shape, 2 / max(shape), sharp)(blob(points(shape), 0.1), moves)[0],
            blob(origins, 0.1),
        )
        for sharp in (True, False)
    )
    assert sharp < min(blurred, 0.04)


def test_a_stretch_keeps_the_density_and_leaves_no_gaps():
    lattice = Lattice.over((32, 32), 5, CPU)
    moves = 2 * torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))[None]
    frame = Renderer(lattice, (32, 32), 1 / 16, sharp=True)(torch.full((32, 32), 0.7), moves)
    torch.testing.assert_close(frame, torch.full_like(frame, 0.7), atol=0.01, rtol=0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_penalty_sees_the_hessian_and_the_symmetric_gradient(ndim):
    at = torch.stack(torch.meshgrid([torch.arange(-1.0, 2)] * ndim, indexing="ij"))
    gradient, hessians = torch.randn(ndim, ndim), torch.randn(ndim, ndim, ndim)
    hessians, (bends, strains) = hessians + hessians.mT, _stencils(ndim)
    linear = torch.tensordot(gradient, at, 1)
    quadratic = torch.einsum("cab,a...,b...->c...", hessians, at, at) / 2
    assert (bends * (linear + quadratic)).flatten(1).sum(1).norm() == pytest.approx(
        hessians.norm().item(), rel=1e-4
    )
    assert (strains * linear).flatten(1).sum(1).norm() == pytest.approx(
        (gradient + gradient.T).norm().item() / 2, rel=1e-4
    )


@pytest.fixture(scope="module")
def translated():
    """A blob's scan, its estimated motion, the true displacement of each frame, and its views at its time."""
    g = mrlr.ParallelBeam(angles_rad=np.arange(96)[:, None] * 0.7, bins=44, image_shape=(27, 36))
    shifts, heading = torch.linspace(-5, 5, 96), torch.tensor([-0.5, 1])
    frames = torch.stack([blob(points((27, 36)), s * heading / 18) for s in shifts])
    scan = mrlr.Scan(mrlr.Projector(g)(frames), g).windows(12)
    instants = mrlr.Projector(scan.geometry)((frames[5::12] + frames[6::12]) / 2)
    return scan, estimate_motion(scan), shifts.view(8, 12).mean(1, keepdim=True) * heading, instants


UNCOVERED = pytest.mark.xfail(
    strict=True, reason="the border that the object uncovers in its first views is filled with its own mean"
)


@pytest.mark.parametrize(
    "frames", [slice(1, None), pytest.param(slice(1), marks=UNCOVERED)], ids=["later", "first"]
)
def test_a_translation_is_found_in_a_rectangular_image(translated, frames):
    scan, (displacement, change), expected, instants = translated
    assert (at_centre(displacement) - expected).abs().max() < 0.5
    left, whole = (distance(views[frames], instants[frames]) for views in (scan.data - change, scan.data))
    assert left < 0.3 * whole


@pytest.fixture(scope="module")
def breathing():
    """Beads swing by two pixels. A period near one turn, of 9 views, would hide motion along the rays."""
    shape, heading = (16, 16, 16), torch.tensor([2.0, 0, -1])

    def beads(shift):
        places = 8 * points(shape).movedim(0, -1) - shift
        centres = torch.tensor([[-2.0, -3, 0], [2, 3, -2], [-2, 3, 3], [2, -2, 3], [0, -2, -4]])
        return (2.5 - (places[..., None, :] - centres).norm(dim=-1)).clamp(0, 1).sum(-1)

    beam = {"source_origin": 50.0, "origin_detector": 25.0, "detector_pixel": 1.5, "bins": 18, "rows": 18}
    g = mrlr.ConeBeam(angles_rad=np.arange(80)[:, None] * 0.7, image_shape=shape, **beam)
    phase = torch.arange(80) / 6.3 % 1
    frames = torch.stack([beads(heading * torch.cos(2 * torch.pi * p)) for p in phase])
    scan = mrlr.Scan(mrlr.Projector(g)(frames), g, phase=phase[:, None]).phases(4)
    outcome = mrlr.run(scan, mrlr.Method(name="motion", weight=0.01, iterations=10, corrections="none"))
    expected = torch.tensor([[1.0], [0], [-1], [0]]) * heading
    mass = beads(0)  # no view sees a flow within a bead, so their mean is compared
    found = (outcome.motion * mass).sum((2, 3, 4)) / mass.sum()
    return outcome.image, torch.stack([beads(shift) for shift in expected]), found, expected


@pytest.mark.slow
def test_breathing_is_found_in_a_cone_beam_volume(breathing):
    frames, truth, found, expected = breathing

    def centroids(volumes):
        return (8 * points((16, 16, 16)) * volumes[:, None]).sum((2, 3, 4)) / volumes.sum((1, 2, 3))[:, None]

    assert (centroids(frames) - centroids(truth)).abs().max() < 0.1
    assert distance(frames, truth) < 0.3 * distance(truth.mean(0).expand_as(truth), truth)
    assert torch.cosine_similarity(found.flatten(), expected.flatten(), 0) > 0.9


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="in so small a volume the field also inflates a shrunken object")
def test_the_displacement_of_breathing_has_its_full_size(breathing):
    _, _, found, expected = breathing
    assert (found - expected).abs().max() < 0.3


def test_it_beats_the_same_priors_without_motion_and_needs_no_reference():
    scan = simulate(Phantom(seed=22), size=32, views=120, step_deg=29, window=10, noise=0.01)
    blind = replace(scan, reference=None)
    moving, plain = (mrlr.run(blind, mrlr.Method(name=name, iterations=60)) for name in ("motion", "mrlr-tv"))
    assert (moving.method.name, moving.motion.shape) == ("motion", (12, 2, 32, 32))
    assert distance(moving.image, scan.reference) < 0.8 * distance(plain.image, scan.reference)
    assert Warp(moving.motion)(scan.reference).std(0).mean() < 0.7 * scan.reference.std(0).mean()


@pytest.mark.parametrize("appears", [False, True])
def test_without_motion_it_falls_back_and_says_so(appears, caplog):
    g = mrlr.ParallelBeam(angles_rad=np.arange(64).reshape(8, 8) * 1.94, bins=28, image_shape=(24, 24))
    at = points((24, 24))
    later = (torch.arange(8) >= 4 * appears).view(8, 1, 1)
    frames = (blob(at, 0.3) > 0.3) + later * (blob(at, -0.3) > 0.3) * 0.8
    scan = mrlr.Scan(mrlr.Projector(g)(frames) + 0.05 * torch.randn(g.sinogram_shape), g)
    with torch.inference_mode():
        outcome, plain = (
            mrlr.run(scan, mrlr.Method(name=name, iterations=40)) for name in ("motion", "mrlr-tv")
        )
    assert outcome.method == plain.method and torch.equal(outcome.image, plain.image)
    assert outcome.motion.shape == (8, 2, 24, 24) and not outcome.motion.any()
    assert "no gain" in outcome.notes["motion"] and "no gain" in caplog.text


def test_its_chosen_weights_repeat_it(hasty_motion, monkeypatch):
    monkeypatch.setitem(CATALOGUE, "motion", replace(CATALOGUE["motion"], fallback=None))
    scan = simulate(size=16, views=36, step_deg=29, window=12)
    first = mrlr.run(scan, mrlr.Method(name="motion", iterations=10))
    assert first.method.name == "motion"
    assert torch.equal(mrlr.run(scan, first.method).image, first.image)


@pytest.mark.parametrize("shape", [(8, 8), (1, 8, 8), (3, 20)])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_tiny_and_empty_scans(shape, value, hasty_motion):
    rows = shape[0] if len(shape) == 3 else None
    g = mrlr.ParallelBeam(angles_rad=[[0.0], [1.0], [2.0]], bins=24, rows=rows, image_shape=shape)
    scan = mrlr.Scan(mrlr.Projector(g)(torch.full(g.sequence_shape, value)), g)
    outcome = mrlr.run(scan, mrlr.Method(name="motion", iterations=30, corrections="none"))
    assert outcome.motion.isfinite().all()
    assert float(outcome.image.mean()) == pytest.approx(value, abs=0.15)


def test_the_result_has_the_datas_precision(hasty_motion):
    scan = simulate(size=16, views=36, step_deg=29, window=12).to(torch.float64)
    outcome = mrlr.run(scan, mrlr.Method(name="motion", weight=0.01, iterations=5, corrections="none"))
    assert outcome.image.dtype == outcome.motion.dtype == torch.float64


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("shape", [(13, 18), (70, 32), (3, 10, 9), (11, 6, 7), (18, 5, 37)])
def test_the_rendering_kernel_and_its_gradients_equal_the_formulas(shape, sharp, monkeypatch):
    lattice = Lattice.over(shape, 5, torch.device("cpu"))
    render, pull = Renderer(lattice, shape, 2 / max(shape), sharp), torch.randn(3, *shape)
    given = torch.rand(shape) ** 4, 0.1 * torch.randn(3, len(shape), *lattice.counts), torch.tensor(0.6)

    def results():
        frames = render(*(leaves := [each.clone().requires_grad_() for each in given]))
        return frames, *torch.autograd.grad(frames, leaves, pull)

    fused = results()
    monkeypatch.setattr("mrlr_torch.methods.motion.render.is_native", lambda image: False)
    for ours, plain in zip(fused, results(), strict=True):
        assert (ours - plain).norm() < 1e-3 * plain.norm()
