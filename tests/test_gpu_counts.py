"""What the GPU path launches, moves, holds and waits for. test_standin.py runs these on the stand-in."""

import sys
from collections import Counter
from dataclasses import replace
from importlib import import_module
from itertools import product
from pkgutil import iter_modules
from unittest import mock

import numpy as np
import pytest
import torch

if "benchmarks.standin.device" not in sys.modules:
    pytest.skip("the stand-in device is not loaded", allow_module_level=True)

import triton

import mrlr_torch as mrlr
from benchmarks import gpu_counts
from benchmarks.standin import device as standin
from benchmarks.standin.emulator import compiling_for, emulating
from benchmarks.standin.instructions import count
from mrlr_torch.cli import checks, timing
from mrlr_torch.cli.doctor import doctor
from mrlr_torch.geometry.slabs import Sight, part
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.gpu import runtime
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.events import steps
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.deformation import Lattice
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.trials import Trials
from mrlr_torch.pipeline import capacity, devices
from mrlr_torch.pipeline.fields import Field
from mrlr_torch.priors import norms
from mrlr_torch.solvers import fused
from tests.kernels.test_triton import compare_with_native, random_geometry
from tests.operators.exact import distance
from tests.pipeline import scenes

GPU = torch.device("cuda", 0)
BEAMS = ["parallel", "fan", "3D parallel", "cone"]
MODULES = [import_module(f"{gpu.__name__}.{each.name}") for each in iter_modules(gpu.__path__)]
KERNEL_MODULES = [module for module in MODULES if hasattr(module, "launch") and module is not runtime]


def is_kernel(value):
    """Inlined functions are compiled for whatever they get."""
    return isinstance(value, triton.JITFunction) and bool(value.do_not_specialize)


def waits(events):
    return Counter((event.name, event.place) for event in events if event.kind == "wait")


@pytest.fixture
def card():
    """Sets the card's size for one test."""
    torch.cuda.empty_cache()
    yield lambda size: setattr(standin.memory["capacity"], "value", int(size))
    standin.memory["capacity"].value = standin.CAPACITY


@pytest.mark.parametrize(
    "fault",
    [lambda x: x + torch.ones(2), torch.Tensor.numpy, lambda x: x.normal_(generator=torch.Generator())],
)
def test_the_stand_in_refuses_what_a_gpu_does(fault):
    with pytest.raises((RuntimeError, TypeError)):
        fault(torch.ones(2, device=GPU))


def test_the_emulator_refuses_a_stray_access():
    from mrlr_torch.kernels.gpu import projection

    g = gpu_counts.cone(1, 2, 8, 4)
    engine = mrlr.Projector(g).engine(GPU, torch.float32)
    too_short = engine.tables._replace(views=engine.tables.views[:, :1].clone())
    images, views = (torch.ones(1, *shape, device=GPU) for shape in (g.sequence_shape, g.sinogram_shape))
    with pytest.raises(AssertionError, match="outside its tensors"):
        projection.project(images, views, too_short, *engine.layout)


def test_the_counts_are_within_their_limits():
    found, limits = (
        gpu_counts.counts(),
        {"project": 100, "backproject": 90, "bytes": 220, "launches": 30, "fbp": 10},
    )
    assert {name: found[name] for name in limits if not 0 < found[name] <= limits[name]} == {}
    assert found["waits"] == 0
    assert (
        max(found["project_sectors_a_request"], found["backproject_sectors_a_request"]) < 6
    )  # 4 is the best


def test_a_large_scan_makes_no_more_launches(monkeypatch):
    monkeypatch.setattr(norms, "LARGE", 0)
    assert sum(event.kind == "launch" for event in gpu_counts.iteration(gpu_counts.cone(3, 2, 21, 19))) <= 30


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("beam", BEAMS)
def test_the_compiled_projector_equals_the_native_one(beam, seed):
    compare_with_native(random_geometry(beam, seed), (2,), torch.float32, GPU)


@pytest.mark.slow
def test_the_compiled_projector_equals_the_native_one_on_further_seeds():
    """The test has no cases, so that --quick leaves all of it out."""
    for beam, seed in product(BEAMS, range(6, 12)):
        compare_with_native(random_geometry(beam, seed), (2,), torch.float32, GPU)


def test_a_slab_far_from_the_sources_plane_is_walked_only_where_the_rays_meet_it():
    g, costs = replace(gpu_counts.cone(1, 2, 128, 1024), rows=1400), []
    for slices in range(508, 516), range(1016, 1024):
        slab = part(g, slices, Sight(g).rows(slices))
        A, x = mrlr.Projector(slab), torch.rand(slab.sequence_shape)
        A.engine(GPU, torch.float32)
        with emulating((launches := []).append):
            assert distance(A(x.to(GPU)).cpu(), A(x)) < 1e-4
        costs.append((count(launches[-1]).instructions, slab.rows))
    assert costs[1][1] > 20 * costs[0][1] and costs[1][0] < 3.5 * costs[0][0]


def test_a_coarse_field_is_interpolated_on_the_device():
    g, field = gpu_counts.cone(2, 1, 32, 32), Field(np.random.default_rng(0).random((2, 8, 8, 8), "f4"), 4.0)
    with standin.watching() as events:
        fine = field.on(g, [0, 1], range(32), GPU)
    assert distance(fine.cpu(), field.on(g, [0, 1], range(32))) < 1e-6
    assert sum(event.bytes for event in events if event.name == "to device") < fine.nbytes / 20


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_float32_rotates_only_where_it_resolves_the_threshold(dtype):
    left, right = (torch.linalg.qr(torch.randn(6, n, 24, dtype=dtype)).Q for n in (64, 24))
    matrices = (left * torch.logspace(0, -6, 24)) @ right
    mrlr.svt(matrices.to(GPU), 1.0)
    for threshold, rotating in (0.03, 0), (3e-4, 1):
        with emulating((launches := []).append):
            rest = matrices - mrlr.svt(matrices.to(GPU), threshold).cpu()
        assert (
            distance(
                rest, matrices - mrlr.svt(matrices.to(torch.promote_types(dtype, torch.float64)), threshold)
            )
            < 1e-3
        )
        work = [max(launch.visits.values()) > launch.programs for launch in launches]
        assert work == [not rotating, bool(rotating)]


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_step_of_the_motion_fit_never_waits_and_makes_few_launches(ndim):
    scan = mrlr.phantom.simulate(size=12, views=16, window=4, beam="cone" if ndim == 3 else "fan").to(GPU)
    fitting = Descent(scan, None, 12, "auto").steps(40)
    next(fitting)
    with standin.watching() as events:
        next(fitting), next(fitting)
    assert 0 < sum(event.kind == "launch" for event in events) / 2 <= 184 / 3
    assert waits(events) == {} and not any("grid_sampler" in event.name for event in events)


def test_a_check_of_the_weight_search_waits_once():
    scan, found = mrlr.phantom.simulate(size=12, views=24, window=8).to(GPU), []
    for iterations in 5, 5, 20:
        method = with_defaults(mrlr.Method(iterations=iterations), scan)
        trials = Trials(ProblemSetup(scan), method, "trial", Journal(), False)
        with standin.watching() as events:
            trials({"weight": 1e-3, "tv_weight": 1e-3, "time_weight": 1e-3})
        found.append(waits(events).total())
    assert found[2] - found[1] == 3


def test_torchs_idle_cache_is_free_and_workers_share_a_card(card, monkeypatch):
    card(1e8)
    before = capacity.free_bytes(GPU)
    torch.empty(10**7, device=GPU)
    assert torch.cuda.mem_get_info()[0] < before - 3e7 and capacity.free_bytes(GPU) == before
    monkeypatch.setenv(devices.SHARERS_VARIABLE, "2")
    assert capacity.free_bytes(GPU) == 5e7


@pytest.mark.parametrize("method", ["lps", "glr", "ftvnnr", "mrlr-tv"])
def test_24_frames_of_512_cubed_get_a_plan_on_24_gigabytes(method, tmp_path, monkeypatch):
    from mrlr_torch.jobs.settings import resolve
    from mrlr_torch.pipeline.stages import begin
    from mrlr_torch.pipeline.state import Run

    monkeypatch.setattr(capacity, "available_memory", lambda: 1e12)
    np.lib.format.open_memmap(path := tmp_path / "views.npy", "w+", np.float32, (240, 512, 512))
    run = Run(
        path,
        resolve(
            None,
            {
                "method": method,
                "window": 10,
                "angles": "0:3600",
                "values": "line-integrals",
                "order": "views,rows,bins",
                "rows": ":",
            },
        ),
    )
    with run.files:
        admitted = begin(run)
    assert admitted.device == GPU and 1 < len(admitted.plan.rounds[-1].pieces) < 100


@pytest.mark.parametrize("name", ["mrlr-tv", "lps", "llr"])
def test_a_solve_holds_no_more_than_was_planned(name, monkeypatch):
    from mrlr_torch.priors import spectrum

    monkeypatch.setattr(spectrum, "EIGH_BYTES", 0)
    scan = scenes.scan("cone", (24, 24, 24), 4, 2)
    method = mrlr.Method(name=name, weight=0.01, iterations=5, corrections="none")
    standin.memory["peak"].value = before = torch.cuda.memory_allocated()
    mrlr.run(scan.to(GPU), method)
    assert standin.memory["peak"].value - before < capacity.memory_needed(
        scan, method, GPU, scan.sequence_shape
    )


@pytest.fixture
def small_benchmark(monkeypatch):
    for name, value in {"SIDES": {"cuda": 8}, "FRAMES": 2, "VIEWS": 4, "ROUNDS": 1}.items():
        monkeypatch.setattr(timing, name, value)


def test_the_doctor_runs_every_kernel_and_times_them(capsys, small_benchmark):
    with emulating((launches := []).append):
        assert doctor(benchmark=True) == 0
    written = {each for module in KERNEL_MODULES for each in vars(module).values() if is_kernel(each)}
    assert len(written) > 15 and {launch.kernel.src.fn for launch in launches} == written
    out = capsys.readouterr().out
    assert all(f"ok      cuda:0 kernel: {name} " in out for name in checks.KERNELS)
    table = [line for line in out.splitlines() if line.startswith("|")]
    assert "times on cuda:0 (stand-in)" in out and len({line.count("|") for line in table}) == 1
    assert all(" ms (" in line for line in table[2:]) and "| iteration of mrlr-tv" in out


def break_kernels(monkeypatch, modules):
    def broken(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available")

    for module in modules:
        monkeypatch.setattr(module, "launch", broken)
    for check, _, _ in checks.KERNELS.values():
        monkeypatch.setattr(check, "verdicts", {})


def test_the_doctor_fails_for_every_kernel_that_would_fall_back(capsys, monkeypatch, small_benchmark):
    break_kernels(monkeypatch, [each for each in KERNEL_MODULES if not each.__name__.endswith(".projection")])
    assert doctor(benchmark=True) == 1
    out = capsys.readouterr().out
    failed = [name for name in checks.KERNELS if f"FAILED  cuda:0 kernel: {name}: CUDA error" in out]
    assert set(checks.KERNELS) - set(failed) == {"projector, 2D", "projector, 3D"}
    assert "FAILED  cuda:0 wavelet: adjoint" in out and "all checks passed" not in out
    timed = [line.split(" | ")[0] for line in out.splitlines() if " ms (" in line]
    assert timed == [f"| {way}projection {ndim}D" for ndim in (2, 3) for way in ("", "back-")]


def test_a_run_with_broken_kernels_falls_back_and_says_so(monkeypatch, caplog, hasty_motion):
    scan = mrlr.phantom.simulate(size=12, views=16, window=4)
    method = mrlr.Method(name="motion", weight=0.01, iterations=5, corrections="none")
    break_kernels(monkeypatch, [each for each in KERNEL_MODULES if not each.__name__.endswith(".projection")])
    assert distance(mrlr.run(scan.to(GPU), method).image.cpu(), mrlr.run(scan, method).image) < 0.03
    assert all(
        f"since the Triton kernel{words}" in caplog.text for words in ("s for rendering", " for total")
    )


@pytest.mark.parametrize("frames", fused.LOW_RANK_SIZES)
def test_the_low_rank_kernels_of_an_h100(frames):
    with compiling_for("sm_90"), emulating((launches := []).append):
        assert fused.LOW_RANK_CHECK.error(GPU, torch.float32, frames) < fused.LOW_RANK_CHECK.limit
    assert any("stmatrix" in launch.kernel.asm["ptx"] for launch in launches)


def test_a_launch_is_bound_once_for_its_sizes_and_types(monkeypatch):
    searched, run = [], triton.JITFunction.run
    monkeypatch.setattr(triton.JITFunction, "run", lambda *a, **k: searched.append(1) or run(*a, **k))
    monkeypatch.setattr(runtime, "bound_launches", {})
    W, counts = mrlr.operators.Wavelet(levels=1), []
    for dtype in torch.float32, torch.float64:
        W(torch.zeros(1, 4, 4, dtype=dtype, device=GPU))  # the check at first use
    for width, dtype in (6, torch.float32), (8, torch.float32), (8, torch.float64), (6, torch.float32):
        searched.clear()
        x = torch.randn(2, 6, width, dtype=dtype)
        assert distance(W(x.to(GPU)).cpu(), W(x)) < 1e-6
        counts.append(len(searched))
    assert counts == [1, 1, 1, 0]


@pytest.mark.parametrize("seed", range(6))
def test_the_motion_fits_kernels_equal_the_cpus(seed):
    random = np.random.default_rng(seed)
    shape = tuple(int(n) for n in random.integers(1, 24, 2 + seed % 2))
    image = torch.randn(shape).relu() * 10.0 ** random.uniform(-4, 4)
    moves = 0.15 * torch.randn(3, len(shape), *Lattice.over(shape, 5, "cpu").counts)

    def rendered(device):
        given = [
            each.to(device).requires_grad_() for each in (image.clone(), moves.clone(), torch.tensor(0.7))
        ]
        render = Renderer(Lattice.over(shape, 5, device), shape, 2 / max(shape), sharp=seed < 4)
        frames = render(*given[: 2 + (seed > 1)])
        pull = torch.linspace(-1, 2, frames.numel()).view_as(frames).to(device)
        return [each.cpu() for each in (frames, *torch.autograd.grad(frames, given[: 2 + (seed > 1)], pull))]

    assert max(map(distance, rendered(GPU), rendered(torch.device("cpu")))) < 2e-3


def test_the_steps_of_events_are_found_in_few_rounds_within_a_sequence_and_a_half(monkeypatch):
    monkeypatch.setattr(steps, "CACHED_VOXELS", 16)
    when = torch.arange(20.0)
    frames = (when[:, None, None] > 19 * torch.rand(64, 64)) + 0.01 * torch.randn(20, 64, 64)
    there = frames.to(GPU)
    standin.memory["peak"].value = before = torch.cuda.memory_allocated()
    with mock.patch.object(steps, "_fitted", side_effect=steps._fitted) as fitted:
        found = steps.Steps.of(there, when.to(GPU), 0.1)
    assert fitted.call_count == steps.GPU_ROUNDS
    assert standin.memory["peak"].value - before < 1.5 * frames.nbytes
    assert distance(found.at(when.to(GPU)).cpu(), steps.Steps.of(frames, when, 0.1).at(when)) < 1e-5


def test_a_full_card_is_passed_over_with_a_warning_and_taken_once_it_has_room(card, caplog, monkeypatch):
    monkeypatch.setattr(devices.GPU_CHECK, "verdicts", {})
    scan = mrlr.phantom.simulate(size=8, views=8, window=4)
    card(torch.cuda.memory_allocated())
    assert devices.choose_device(scan, "auto", None).type == "cpu"
    assert [(each.levelname, "its memory is full" in each.message) for each in caplog.records] == [
        ("WARNING", True)
    ]
    card(standin.CAPACITY)
    assert devices.choose_device(scan, "auto", None) == GPU


def test_workers_get_the_memory_that_the_parent_keeps_idle(monkeypatch):
    from mrlr_torch.jobs import cluster

    torch.empty(10**7, device=GPU)
    idle = mock.Mock(side_effect=lambda *_: torch.cuda.memory_reserved() - torch.cuda.memory_allocated())
    assert idle() >= 4e7
    monkeypatch.setattr(cluster, "start_local", idle)
    assert Workers(2).client(2, {None}) == 0
