"""Absurd sizes and settings are refused, before anything of that size is made."""

import sys
import tracemalloc
from contextlib import suppress
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest

from mrlr_torch import InputError, load, run_file
from mrlr_torch.jobs.options import options


@pytest.mark.parametrize("command", ["info", "reconstruct -o x.npy"])
@pytest.mark.parametrize(
    ("shape", "flags", "things"),
    [
        ((10**7, 1, 32), "", "frames"),
        ((10**12, 32), "", "views"),
        ((10**5, 32), "--window 5000 --stride 1", "views"),
        ((4, 10**9), "", "pixels along a side"),
        ((1, 4, 10**8, 32), "", "pixels along a side"),
        ((1, 10**4, 60_000, 60_000), "", "rays"),
        ((1, 40, 48, 28), "--size 100000000,28,28", "pixels along a side"),
        ((1, 40, 48, 28), "--size 60000,60000,60000", "voxels"),
        ((1, 40, 48, 28), "--pixel-size 1e-9", "pixels along a side"),
        ((40, 28), "--pixel-size 1e-6", "pixels across a bin"),
        ((40, 28), "--pixel-size 1e9", "bins across the image"),
        ((40, 28), "--phases 1000000000", "phases"),
        ((40, 28), "--levels 1000", "wavelet levels"),
        ((40, 28), "--shifts 100000000", "shifts"),
        ((20_000, 1, 60_000, 32), "--memory 4MB --method fbp", "pieces"),
    ],
)
def test_a_size_beyond_its_limit(shape, flags, things, command, mrlr):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("sinogram", shape, "f4", chunks=(1,) * len(shape))
    mrlr("info scan.npz")  # for its imports
    tracemalloc.start()
    reply = mrlr(command, "huge.h5 --angles 0:180", flags)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert f"{things} are beyond the limit" in reply.refusal() and peak < 3e7


FORMS = ["{}", "{}deg", "{}s", "{}GB", "{},0", "0;0;{}", "0:{}", "1x{}", "[1, {}]", "cuda:{}"]
"""The ways in which some option takes a number. Every option is tried with each."""

VALUED = [key for key, option in options().items() if bool not in option.kinds]
USUAL = {"window": 12, "method": "mrlr-tv", "weight": 1e-4, "iterations": 2, "corrections": "none"}
PHASE_CONTRAST = {"values": "transmission", "paganin": 10, "energy": 20, "propagation": 10}


@pytest.fixture
def cone(tmp_path, monkeypatch):
    """A scan to which nearly every option applies."""
    monkeypatch.chdir(tmp_path)
    view = np.exp(-0.02 * np.sqrt(np.maximum(16 - (np.arange(12) - 5.5) ** 2, 0)) * np.ones((4, 1)))
    beam = {"detector_pixel": 1.0, "source_origin": 50.0, "origin_detector": 10.0}
    np.savez("cone.npz", projections=[view] * 24, angles_deg=15.0 * np.arange(24), times=range(24), **beam)

    def run(**settings):
        run_file("cone.npz", "out.npy", USUAL | PHASE_CONTRAST | settings, overwrite=True)
        return np.load("out.npy")

    return run


@pytest.mark.parametrize("key", sorted({*VALUED} - {"checkpoint_every"}))
def test_every_option_refuses_an_absurd_number(key, cone):
    for form, number in product(FORMS, ["1e999", "-1e30", "1" + "0" * 30, "nan"]):
        with pytest.raises(InputError):
            cone(**{key: form.format(number)})


@pytest.mark.parametrize("key", sorted({*VALUED} - {"iterations"}))
def test_no_large_or_tiny_number_breaks_a_run(key, cone):
    for form, number in product(FORMS, [10**12, 1e-30]):
        with suppress(InputError):
            image = cone(**{key: form.format(number)})
            assert image.size < 10**4 and 1e-9 < image.max() < 1, form.format(number)


@pytest.mark.parametrize(
    "settings",
    [
        {"iterations": sys.maxsize, "tolerance": 0.5, "checkpoint_every": 1e99},
        {"tolerance": 1e-30, "weight": 1e-30, "centre": (1e-17, 0.0)},
        {"times": "0,0333333333333333 s"},
        {"times": [1.7e9 + n for n in range(24)]},
        {"source_origin": 1e9, "detector_tilt": 2},
        {"axis_lean": 89},
        {"centre": "30,0"},
        {"rise": 400, "size": "24,12,12"},
    ],
    ids=str,
)
def test_extreme_values_that_mean_something_are_taken(settings, cone):
    assert np.isfinite(cone(**settings)).all()


def test_a_file_may_have_a_number_for_its_name(cone):
    Path("20240304101500").write_text(" ".join(map(str, range(0, 240, 10))))
    scan = load("cone.npz", values="transmission", angles="20240304101500")
    assert np.rad2deg(scan.geometry.angles_rad.max()) == pytest.approx(230)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"centre": "3000,0"}, "is --centre in mm"),
        ({"centre": "0,0,3000"}, "is --centre in mm"),
        ({"plane_row": 1e5}, "runs along the detector"),
        ({"source_origin": 1e-6}, "magnification"),
        ({"energy": 20_000}, "energy 20000 is beyond"),
        ({"propagation": 1e16}, "Paganin's filter"),
    ],
    ids=str,
)
def test_a_wrong_unit_is_named(settings, cause, cone):
    with pytest.raises(InputError, match=cause):
        cone(**settings)


@pytest.mark.parametrize("pixel", [1e-3, 1e3, -1.0, np.nan])
def test_a_reference_image_with_an_absurd_pixel_is_refused(pixel, cone):
    with h5py.File("dry.h5", "w") as file:
        file.attrs["format_version"] = 1
        image = file.create_dataset("reconstruction", data=np.ones((1, 4, 12, 12), "f4"))
        image.attrs.update(pixel_size=pixel, unit="mm")
    with pytest.raises(InputError, match="in the right unit"):
        cone(before="dry.h5")


def test_absurd_counts_of_workers_and_seeds_are_refused(mrlr):
    assert "workers are beyond" in mrlr("reconstruct scan.npz -o x.npy --workers 100000").refusal()
    assert "seeds are beyond" in mrlr("bench scan.npz --seeds 1000000000000").refusal()
