"""`reconstruct`, `info`, `compare` and `demo`, and what they refuse."""

import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from mrlr_torch import DivergenceError, Method, Projector, load
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.motion.stages import Followed
from mrlr_torch.pipeline import capacity, devices
from mrlr_torch.pipeline.pieces import Pieces
from tests.cli.scans import ANGLES, QUICK, SINOGRAM, serial, write_scan


def test_every_format_holds_the_librarys_image(mrlr):
    for name in ("x.npy", "x.tif", "résultat 1.h5"):
        reply = mrlr("reconstruct scan.npz", QUICK, "-o", Path(name))
        assert reply.code == 0
    result = read_result("résultat 1.h5")
    for image in (np.load("x.npy"), tifffile.imread("x.tif"), result.image):
        assert_array_equal(image, serial())
    assert result.history["iteration"] == [5, 10]
    assert (
        result.settings.items() >= {"method": "mrlr", "window": 12, "levels": 2, "converged": False}.items()
    )
    assert "mrlr did not converge within 10 iterations" in reply.err
    assert sorted(path.name for path in Path().iterdir()) == ["résultat 1.h5", "scan.npz", "x.npy", "x.tif"]


def test_the_stored_settings_give_the_image_again(mrlr):
    mrlr("reconstruct scan.npz -o x.h5 --window 12 --method mrlr-tv --patch 8x4 --iterations 10")
    result = read_result("x.h5")
    keys = result.settings.keys() - {"input", "converged"}
    Path("again.toml").write_text("\n".join(f"{key} = {result.settings[key]}" for key in keys))
    assert mrlr("reconstruct scan.npz -o y.npy --config again.toml").code == 0
    assert_allclose(np.load("y.npy"), result.image, atol=1e-5)


def test_scores(mrlr):
    image, scan = serial(), load("scan.npz").windows(12)
    write_scan(Path("scan.npz"), reference=2 * image)
    [row] = mrlr("reconstruct scan.npz -o x.npy", QUICK).table()
    residual = (Projector(scan.geometry)(torch.tensor(image)) - scan.sinogram).norm() / scan.sinogram.norm()
    assert (row["error"], row["residual"], row["converged"]) == ("0.5000", f"{residual:.4f}", "no")


def test_a_scan_without_a_window_is_one_frame(mrlr):
    reply = mrlr("reconstruct scan.npz -o x.npy --method fbp")
    assert "the 48 views are taken as one frame" in reply.err
    assert np.load("x.npy").shape == (1, 24, 24)


def test_the_motion_field_is_kept(mrlr, monkeypatch):
    motion = torch.rand(4, 2, 24, 24)
    followed = lambda subject, method, *_: Followed(subject, replace(method, iterations=5), lambda: motion)  # noqa: E731
    monkeypatch.setattr("mrlr_torch.methods.motion.recipe.follow", followed)
    for name in ("x.npy", "y.h5"):
        assert mrlr("reconstruct scan.npz --window 12 --method motion -o", name).code == 0
    assert_array_equal(np.load("x.motion.npy"), motion)
    assert_array_equal(read_result("y.h5").extras["motion"], motion)
    assert not Path("y.motion.npy").exists()
    assert "x.motion.npy: the file exists" in mrlr("reconstruct scan.npz --method motion -o x.tif").refusal()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan.npz", "required: -o/--output"),
        ("scan.npz -o x.npy --wieght 1", "did you mean --weight?"),
        ("scan.npz -o x.npy --weight -1e-3", "must not be negative"),
        ("scan.npz -o x.npy --weight much", "a number or 'auto'"),
        ("scan.npz -o x.npy --method mlrl", "unknown method 'mlrl'"),
        ("scan.npz -o x.npy --wavelet bior2.2", "not orthogonal"),
        ("scan.npz -o x.npy --patch [8,8]", "patch lists 2 sizes"),
        ("scan.npz -o x.npy --stride 3", "needs a window"),
        ("scan.npz -o x.npy --window 49", "longer than the scan"),
        ("scan.npz -o x.npy --device gpu", "unknown device 'gpu'"),
        ("scan.npz -o x.npy --device cuda:99", "the device cuda:99 is missing"),
        ("scan.npz -o x.npy --config none.toml", "none.toml: cannot read"),
        ("scan.npz -o x.npy --size 1000000", "would fit"),
        ("scan.npz -o x.png", "must end in one of"),
        ("scan.npz -o no/x.npy", "does not exist"),
        ("scan.npz -o old.npy", "--overwrite"),
        ("old.npy -o old.npy --overwrite", "this is the input"),
        ("scan.npz -o x.npy --report no/x.html", "does not exist"),
        ("scan.npz -o x.npy --report x.npy", "must end in .html"),
        ("none.npz -o x.npy", "No such file"),
        ("cut.npz -o x.npy", "truncated"),
        ("nan.npz -o x.npy", "NaN"),
        ("turned.npz -o x.npy", "transposed"),
        ("mri.npz -o x.npy --window 3", "window does not apply"),
        ("mri.npz -o x.npy --method fbp", "for X-ray scans"),
    ],
)
def test_bad_input_gets_one_line_before_any_solving(arguments, message, mrlr, mri, monkeypatch):
    monkeypatch.setattr(Pieces, "solve", None)
    Path("old.npy").write_text("old")
    Path("cut.npz").write_bytes(Path("scan.npz").read_bytes()[:5000])
    write_scan(Path("nan.npz"), np.nan)
    write_scan(Path("turned.npz"), sinogram=SINOGRAM.T)
    before = set(Path().iterdir())
    assert message in mrlr("reconstruct", arguments).refusal()
    assert set(Path().iterdir()) == before


def test_a_missing_astra_is_named(mrlr, monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    monkeypatch.delitem(sys.modules, "mrlr_torch.operators.projection.astra", raising=False)
    assert "astra" in mrlr("reconstruct scan.npz -o x.npy --backend astra").refusal().lower()


def test_a_gpu_that_cannot_run_the_scan_is_passed_over(mrlr, mri, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(devices.GPU_CHECK, "verdicts", {})
    monkeypatch.setattr(devices.GPU_CHECK, "trial", lambda _, *kind: devices._trial("cpu", *kind))
    assert devices._default_device(load("scan.npz"), "native").type == "cpu"
    assert devices._default_device(load(mri), "auto").type == "cuda"


@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernel fails only where there is no GPU")
def test_a_listed_gpu_that_runs_no_kernel_is_passed_over(mrlr, mri, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    for source in ("scan.npz", mri):
        caplog.clear()
        with caplog.at_level("INFO", "mrlr_torch"):
            assert devices._default_device(load(source), "auto").type == "cpu"
        assert "the GPU cannot be used: torch does not run on cuda:0" in caplog.text


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (DivergenceError("the solver diverged"), "diverged"),
        (torch.OutOfMemoryError("CUDA out of memory"), "--size"),
    ],
)
def test_a_failing_run_gets_one_line(error, message, mrlr, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(Pieces, "solve", fail)
    assert message in mrlr("reconstruct scan.npz -o x.npy", QUICK).refusal(code=1)
    assert not Path("x.npy").exists()


def test_what_the_memory_check_suggests_does_fit(mrlr, monkeypatch):
    method = Method(weight=0.01, iterations=10)
    needed = capacity.memory_needed(load("scan.npz").windows(12), method, torch.device("cpu"), (4, 400, 400))
    monkeypatch.setattr(capacity, "available_memory", lambda: 0.9 * needed)
    line = mrlr("reconstruct scan.npz -o x.npy --size 800", QUICK).refusal()
    size, pixel = re.search(r"--size (\d+),\1 \(with --pixel-size ([\d.]+)", line).groups()
    assert int(size) < 400
    assert int(size) * float(pixel) == pytest.approx(800, rel=1e-3)
    assert mrlr("reconstruct scan.npz -o x.npy --size", size, QUICK).code == 0
    assert re.search("or [123] of the 4 frames", mrlr("reconstruct scan.npz -o y.npy --size 400", QUICK).err)


def test_a_disk_without_room_is_refused_beforehand(mrlr, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    assert "takes 9.2 kB, but its disk has 1.0 kB" in mrlr("reconstruct scan.npz -o x.npy", QUICK).refusal()


def test_info(mrlr, mri):
    def facts(*arguments):
        return dict(re.split(r"\s\s+", line) for line in mrlr("info", *arguments).out.splitlines())

    expected = {"frames": "7", "views a frame": "12", "beam": "parallel", "angles": f"0° to {ANGLES[-1]:g}°"}
    assert facts("scan.npz --window 12 --stride 6").items() >= expected.items()
    assert facts(mri).items() >= {"coils": "1", "image": "16 × 20", "reference": "4 × 16 × 20"}.items()


def test_compare_scores_against_a_reference_that_fits(mrlr):
    write_scan(Path("scan.npz"), reference=serial(name="llr"))
    fbp, llr = mrlr("compare scan.npz --methods fbp,llr", QUICK).table()
    assert (llr["method"], llr["error"], llr["SSIM"]) == ("llr", "0.0000", "1.000")
    assert float(fbp["error"]) > 0.05
    with Image.open("comparison.png") as figure:
        pixels = np.asarray(figure)
    fbp, llr, reference = (pixels[58:, 34 + 262 * n :][:, :256] for n in range(3))
    assert_array_equal(llr, reference)
    assert (fbp != llr).any()

    assert "--overwrite" in mrlr("compare scan.npz").refusal()
    reply = mrlr("compare scan.npz --methods fbp --window 24 -o two.gif")
    assert "error" not in reply.table()[0]
    assert "only the data are scored" in reply.err


def test_the_demo_can_run_twice(mrlr):
    fbp, mrlr_row = mrlr("demo --size 64 --methods fbp,mrlr").table()
    assert float(mrlr_row["error"]) < float(fbp["error"])
    with Image.open("demo/animation.gif") as animation:
        assert animation.n_frames == 16
    assert mrlr("demo --size 16 --methods fbp").code == 0
    names = sorted(path.name for path in Path("demo").iterdir())
    assert names == [
        *("animation-2.gif", "animation.gif"),
        *("comparison-2.png", "comparison.png"),
        *("scan-2.npz", "scan.npz"),
    ]
    [again] = mrlr("reconstruct demo/scan.npz -o again.npy --method fbp").table()
    assert again["error"] == fbp["error"]
    assert "would fit" in mrlr("demo --size 1000000").refusal()
