"""The ASTRA back end. Its CUDA logic runs on CPU tensors, with stand-ins for the device and the kernels."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch import InputError, Projector
from tests.geometry import orbits
from tests.operators import exact
from tests.operators.exact import GEOMETRIES, distance

astra = pytest.importorskip("astra")
from mrlr_torch.operators.projection import astra as backend  # noqa: E402

GPU = torch.device("cuda", 1)


@pytest.mark.parametrize("name", [name for name in GEOMETRIES if name.startswith("parallel")] + ["fan"])
def test_on_the_cpu_it_agrees_with_the_native_kernels(name):
    limit = 2e-3 if name == "fan" else 1e-5
    g = GEOMETRIES[name]
    x, y = torch.rand(2, *g.sequence_shape).double(), torch.rand(2, *g.sinogram_shape).double()
    A, native = Projector(g, "astra"), Projector(g, "native")
    assert A(x).dtype == A.H(y).dtype == torch.float64
    assert distance(A(x), native(x)) < limit
    assert distance(A.H(y), native.H(y)) < limit


@pytest.mark.parametrize("name", ["fan, off-centre", "fan of 90°"])
def test_where_its_strips_fail_it_gives_exact_line_integrals(name):
    g = GEOMETRIES[name]
    x = torch.rand(g.sequence_shape)
    assert distance(Projector(g, "astra")(x), exact.sinogram(g, x, 1)) < 1e-4


def rays_of(beam):
    """The rays of one of ASTRA's vector geometries, laid out like its sinograms."""
    vectors = beam["Vectors"]
    if "DetectorCount" in beam:
        source, middle, u = np.pad(vectors.reshape(-1, 3, 1, 2), [(0, 0)] * 3 + [(0, 1)]).swapaxes(0, 1)
        points = middle + exact.centred(beam["DetectorCount"])[:, None] * u
    else:
        source, middle, u, v = vectors[:, :12].reshape(-1, 4, 1, 3).swapaxes(0, 1)
        points = middle + exact.centred(beam["DetectorColCount"])[:, None] * u
        if beam["type"] == "cyl_cone_vec":
            radius = vectors[:, 12, None, None]
            outwards = np.cross(u, v)
            outwards *= np.sign((outwards * (middle - source)).sum(-1, keepdims=True))
            outwards /= np.linalg.norm(outwards, axis=-1, keepdims=True)
            pitch = np.linalg.norm(u, axis=-1, keepdims=True)
            angle = exact.centred(beam["DetectorColCount"])[:, None] * pitch / radius
            points = middle + radius * ((np.cos(angle) - 1) * outwards + np.sin(angle) * u / pitch)
        points = points + exact.centred(beam["DetectorRowCount"])[:, None, None, None] * v
    return points, np.broadcast_to(source, points.shape) if "parallel" in beam["type"] else points - source


class Device:
    """ASTRA's CUDA projectors as exact line integrals, by the conventions of its manual."""

    def __init__(self, monkeypatch):
        self.beams, self.matrices, self.events, self.current = [], {}, [], threading.local()
        monkeypatch.setattr(astra, "use_cuda", lambda: True)
        monkeypatch.setattr(astra, "create_projector", self.create)
        monkeypatch.setattr(astra.projector, "direct_FP", self.project)
        monkeypatch.setattr(astra.projector, "direct_BP", self.backproject)
        monkeypatch.setattr(astra.experimental, "do_composite_FP", self.project_links)
        monkeypatch.setattr(astra.experimental, "do_composite_BP", self.backproject_links)
        for library in (astra.projector, astra.projector3d):
            monkeypatch.setattr(library, "delete", lambda numbers: [self.matrices.pop(n) for n in numbers])
        pretend_torch_has_cuda(monkeypatch, self.events, self.current)

    def create(self, kernel, beam, grid, options):
        solid = "GridSliceCount" in grid
        assert kernel == ("cuda3d" if solid else "cuda")
        counts = grid.get("GridSliceCount", 1), grid["GridRowCount"], grid["GridColCount"]
        z, y, x = np.meshgrid(*map(exact.centred, counts), indexing="ij")
        matrix = exact.through_cubes(*rays_of(beam), np.stack([x, y if solid else -y, z], -1), 1.0)
        self.beams.append(beam)
        self.matrices[len(self.beams)] = matrix.float().unflatten(-1, counts if solid else counts[1:])
        return len(self.beams)

    def project(self, number, volume, *, out):
        self.write(torch.tensordot(self.matrices[number], volume, volume.ndim), volume, out)

    def backproject(self, number, sinogram, *, out):
        self.write(torch.tensordot(sinogram, self.matrices[number], sinogram.ndim), sinogram, out)

    def project_links(self, number, volumes, sinograms):
        self.project(number, linked(*volumes), out=linked(*sinograms))

    def backproject_links(self, number, volumes, sinograms):
        self.backproject(number, linked(*sinograms), out=linked(*volumes))

    def write(self, result, source, out):
        assert self.current.device == GPU
        assert backend._locks[GPU].locked()
        assert out.shape == result.shape
        assert all(x.dtype == torch.float32 and x.is_contiguous() for x in (source, out))
        self.events.append("kernel")
        out.copy_(result)


def linked(number):
    return torch.from_numpy(astra.data3d.get_shared(number))


def pretend_torch_has_cuda(monkeypatch, events, current):
    @contextmanager
    def device(chosen):
        current.device = chosen
        yield
        current.device = None

    def stream(name):
        return SimpleNamespace(
            name=name, wait_stream=lambda other: events.append(f"{name} waits for {other.name}")
        )

    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: stream("side"))
    monkeypatch.setattr(torch.cuda, "default_stream", lambda: stream("default"))


@pytest.fixture
def gpu(monkeypatch):
    return Device(monkeypatch)


@pytest.mark.parametrize("name", ["parallel, off-centre", "fan, off-centre", "3D parallel", "cone"])
def test_cuda_gets_the_right_rays(name, gpu):
    g = GEOMETRIES[name]
    engine = backend.Backend(g, GPU, torch.float64)
    x, y = torch.rand(2, *g.sequence_shape).double(), torch.rand(2, *g.sinogram_shape).double()
    found, back = engine.project(x), engine.backproject(y)
    assert found.dtype == back.dtype == torch.float64
    assert distance(found, torch.stack([exact.sinogram(g, images, 1) for images in x])) < 1e-5
    assert distance((x * back).sum(), (found * y).sum()) < 1e-5
    if g.rows:
        middle = np.array([1.0, -0.8, 0.5])
        chords = [exact.through_ball(*rays_of(b), middle * [1, -1, 1] / g.pixel_size, 3.0) for b in gpu.beams]
        expected = exact.through_ball(*exact.rays(g), middle, 3.0 * g.pixel_size)
        assert distance(g.pixel_size * torch.stack(chords).transpose(1, 2), expected) < 1e-9


def curved(pixel_size=1.0):
    poses = orbits.poses([10, 130], 15, pixel=(1, 0.9)).reshape(-1, 12)
    grid = {"bins": 24, "rows": 7, "image_shape": (4, 6, 6), "pixel_size": pixel_size}
    return mrlr.VectorBeam(poses=poses, curved=True, **grid).shifted(1.3, 0.4)


@pytest.mark.parametrize("pixel_size", [0.9, 2.5])
def test_cuda_gets_a_curved_detectors_rays(gpu, pixel_size):
    g, ball = curved(pixel_size), (5.0, -3.0, 0.5, 4.0, 1.0)
    backend.Backend(g, GPU, torch.float32)
    middle = np.array(ball[:3]) * [1, -1, 1]
    chords = exact.through_ball(*rays_of(gpu.beams[0]), middle / pixel_size, ball[3] / pixel_size)
    expected = orbits.shadows(g.all_poses()[0], 7, 24, curved=True, balls=[ball], parts=1)
    assert distance(pixel_size * chords.transpose(0, 1), torch.from_numpy(expected)) < 1e-5


def test_the_real_library_takes_a_curved_detector_without_supersampling(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    engine = backend.Backend(curved(2.5), GPU, torch.float32)
    beam = astra.projector3d.projection_geometry(engine.projectors[0])
    assert beam["type"] == "cyl_cone_vec"
    assert beam["Vectors"][:, 12] == pytest.approx(15 / 2.5)
    with pytest.raises(InputError, match="a bin covers 2 voxels"):
        backend.Backend(curved(0.5), GPU, torch.float32)
    with pytest.raises(InputError, match="only in 3D and on CUDA"):
        backend.Backend(curved(), torch.device("cpu"), torch.float32)


def test_a_curved_detector_comes_from_astras_dictionaries_and_from_a_file(tmp_path):
    poses = orbits.poses(np.arange(0, 360, 40), 20)
    vectors = np.c_[poses.reshape(-1, 12), np.full(9, 20)]
    views = orbits.shadows(poses, 26, 24, curved=True)
    truth = torch.from_numpy(orbits.picture((20, 22, 24))).float()[None]
    volume = astra.create_vol_geom(22, 24, 20)
    g = mrlr.VectorBeam.from_astra(astra.create_proj_geom("cyl_cone_vec", 26, 24, vectors), volume)
    assert orbits.error(Projector(g)(truth.flip(-2)), views) < 0.05
    assert g.curved
    np.savez(
        tmp_path / "a.npz", projections=views, cyl_cone_vec=vectors, image_size=(20, 22, 24), pixel_size=1
    )
    g = mrlr.load(tmp_path / "a.npz", corrections="none").geometry
    assert orbits.error(orbits.shadows(g.all_poses()[0], 26, 24, curved=g.curved), views) < 1e-4
    for wrong, words in (
        (vectors * np.r_[[1] * 12, 2], "radius of 40 but is 20"),
        (vectors[:, :12], "13 numbers"),
    ):
        np.savez(tmp_path / "a.npz", projections=views, cyl_cone_vec=wrong)
        with pytest.raises(InputError, match=words):
            mrlr.load(tmp_path / "a.npz")


def test_callers_take_turns_and_order_their_streams(gpu):
    g = GEOMETRIES["fan"]
    engines = [backend.Backend(g, GPU, torch.float32) for _ in range(4)] * 5
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda engine: engine.project(torch.ones(1, *g.sequence_shape)), engines))
    assert gpu.events == ["default waits for side", "kernel", "kernel", "side waits for default"] * 20


@pytest.mark.skipif(astra.use_cuda(), reason="the calls fail only where there is no GPU")
def test_a_silent_failure_of_the_real_library_is_raised(monkeypatch):
    events, g = [], GEOMETRIES["parallel"]
    pretend_torch_has_cuda(monkeypatch, events, threading.local())
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    engine = backend.Backend(g, GPU, torch.float32)
    for call, shape in [(engine.project, g.sequence_shape), (engine.backproject, g.sinogram_shape)]:
        with pytest.raises(RuntimeError, match=r"ASTRA failed on cuda:1: .*CUDA error"):
            call(torch.ones(1, *shape))
    assert events[-1] == "side waits for default"
    assert not backend._locks[GPU].locked()


def test_a_failure_in_3d_is_raised_and_leaves_no_links(gpu, monkeypatch):
    g, links = GEOMETRIES["cone"], []

    def fail(number, volumes, sinograms):
        links.extend(volumes + sinograms)
        raise astra.log.AstraError("Failed to perform FP")

    engine = backend.Backend(g, GPU, torch.float32)
    monkeypatch.setattr(astra.experimental, "do_composite_FP", fail)
    with pytest.raises(RuntimeError, match="ASTRA failed on cuda:1: Failed to perform FP"):
        engine.project(torch.ones(1, *g.sequence_shape))
    assert len(links) == 2
    for number in links:
        with pytest.raises(astra.log.AstraError, match="not found"):
            linked(number)


def test_an_old_error_is_ignored_and_an_unlogged_one_gives_nan(gpu, monkeypatch):
    g = GEOMETRIES["parallel"]
    engine = backend.Backend(g, GPU, torch.float32)
    astra.log.error("of another caller")
    assert engine.project(torch.ones(1, *g.sequence_shape)).isfinite().all()
    monkeypatch.setattr(astra.projector, "direct_FP", lambda *_, out: out)
    assert engine.project(torch.ones(1, *g.sequence_shape)).isnan().all()


@pytest.mark.parametrize("name", ["fan", "3D parallel", "cone"])
def test_the_real_library_takes_the_geometries_and_frees_them(name, monkeypatch, capfd):
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    engine = backend.Backend(GEOMETRIES[name], GPU, torch.float32)
    library, numbers = engine.library, list(engine.projectors)
    assert [library.is_cuda(number) for number in numbers] == [True, True]
    assert astra.geom_size(library.volume_geometry(numbers[0])) == GEOMETRIES[name].image_shape
    assert "unused" not in "".join(capfd.readouterr()).lower()  # which it says of an option that it lacks
    del engine
    gc.collect()
    for number in numbers:
        with pytest.raises(astra.log.AstraError, match="not found"):
            library.is_cuda(number)


def test_what_it_cannot_do_is_named(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    for name, device, words in [
        ("cone", "cpu", "no 3D projector for the CPU"),
        ("fan", "cuda:0", "ASTRA cannot use CUDA"),
        ("fan", "mps", "no projector runs on mps"),
    ]:
        with pytest.raises(InputError, match=words):
            Projector(GEOMETRIES[name], "astra").engine(torch.device(device), torch.float32)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    with pytest.raises(InputError, match="at least 2 bins"):
        backend.Backend(mrlr.ParallelBeam(angles_rad=[0.0], bins=1, image_shape=(4, 4)), GPU, torch.float32)
    monkeypatch.delattr(astra.projector, "direct_FP")
    with pytest.raises(InputError, match="too old"):
        backend.Backend(GEOMETRIES["fan"], GPU, torch.float32)


class Unmatched(Projector):
    """Like ASTRA's CUDA pair: Joseph's method forwards, and interpolation at each pixel backwards.

    Its options average over evenly spaced samples within each bin and each pixel.
    """

    def __init__(self, g, DetectorSuperSampling=1, VoxelSuperSampling=1):
        super().__init__(g)
        grid, forwards = astra.create_vol_geom(*g.image_shape), []
        pitch, rays, samples = g.detector_pixel / g.pixel_size, DetectorSuperSampling, VoxelSuperSampling
        for angles in g.angles_rad:
            beam = astra.create_proj_geom("parallel", pitch / rays, g.bins * rays, angles)
            number = astra.create_projector("linear", beam, grid)
            matrix = astra.projector.matrix(number)
            forwards.append(astra.matrix.get(matrix).toarray().reshape(g.views * g.bins, rays, -1).mean(1))
            astra.matrix.delete(matrix)
            astra.projector.delete(number)
        x, y, _ = exact.centres(g, samples).reshape(-1, 3).T / g.detector_pixel
        places = x * np.cos(g.angles_rad[..., None, None]) + y * np.sin(g.angles_rad[..., None, None])
        backwards = torch.tensor(np.maximum(1 - np.abs(places - exact.centred(g.bins)[:, None]), 0) / pitch)
        backwards = backwards.view(g.frames, -1, g.image_shape[0], samples, g.image_shape[1], samples)
        self.forwards = g.pixel_size * torch.tensor(np.array(forwards)).float()
        self.backwards = g.pixel_size * backwards.mean((3, 5)).flatten(2).float()

    def compute(self, x, adjoint):
        out = x.flatten(-2).unsqueeze(-2) @ (self.backwards if adjoint else self.forwards.mT)
        return out.view(
            *x.shape[:-2], *(self.geometry.image_shape if adjoint else self.geometry.sinogram_shape[1:])
        )


@pytest.mark.parametrize("solver", ["pdhg", "staggered", "pdfp"])
def test_the_solvers_bear_an_unmatched_adjoint(solver):
    scan = mrlr.phantom.simulate(size=24, views=48, step_deg=23.0, window=12, views_a_state=12)
    unmatched, prior = Unmatched(scan.geometry), mrlr.MRLR(0.02, patch=4)
    assert distance(unmatched.backwards, unmatched.forwards) > 0.05
    found, matched = (
        mrlr.reconstruct(A, scan.sinogram, prior, solver=solver, iterations=200, tolerance=0)
        for A in (unmatched, Projector(scan.geometry))
    )
    assert found.history["residual"][-1] < 1e-3
    assert distance(found.image, scan.reference) < 1.1 * distance(matched.image, scan.reference)


@pytest.mark.parametrize("bins_a_pixel", [0.25, 2, 4])
def test_supersampling_mends_the_direction_that_would_skip_cells(bins_a_pixel, monkeypatch):
    angles, bins = np.deg2rad(23 * np.arange(12)), round(24 * bins_a_pixel)
    g = mrlr.ParallelBeam(angles_rad=angles, bins=bins, image_shape=(16, 16), pixel_size=bins_a_pixel)
    given = []
    with monkeypatch.context() as patch:
        patch.setattr(astra, "use_cuda", lambda: True)
        patch.setattr(astra, "create_projector", lambda *arguments: given.append(arguments[3]) or 0)
        backend.Backend(g, GPU, torch.float32).projectors.clear()
    pairs = Projector(g), Unmatched(g), Unmatched(g, **given[0])
    x, y = torch.rand(g.sequence_shape), torch.randn(g.sinogram_shape)  # an image, and a residual
    native, plain, mended = (A.H(y) if bins_a_pixel > 1 else A(x) for A in pairs)
    assert distance(mended, native) < min(0.05, distance(plain, native) / 8)
