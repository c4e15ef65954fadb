"""A run is recognised on a processor that rounds differently, and another run is not."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from mrlr_torch import Method, ParallelBeam, Scan
from mrlr_torch.jobs import sketch
from mrlr_torch.jobs.fingerprint import differences, fingerprint
from mrlr_torch.jobs.migration import upgrade
from mrlr_torch.jobs.sketch import Sketch, agree

GEOMETRY = ParallelBeam(
    angles_rad=np.arange(24.0).reshape(4, 6), bins=32, image_shape=(32, 32), axis_offset_bins=16.2 - 15.5
)
SCAN = Scan(torch.rand(4, 6, 32, generator=torch.Generator().manual_seed(0)), GEOMETRY)


def stored(scan):
    return json.loads(json.dumps(fingerprint(scan, Method())))


def entries(*arrays):
    found = Sketch()
    for values in arrays:
        found.update(values)
    return found.entries()


def with_axis_moved(bins):
    return replace(SCAN, geometry=replace(GEOMETRY, axis_offset_bins=GEOMETRY.axis_offset_bins + bins))


def test_other_rounding_is_the_same_scan():
    rounded = replace(with_axis_moved(0.003), sinogram=SCAN.sinogram.nextafter(torch.tensor(2.0)))
    old, new = stored(SCAN), stored(rounded)
    assert old["data"] != new["data"]
    assert old["geometry"] != new["geometry"]
    assert differences(old, new) == ""


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y.flip(0),
        lambda y: y.flip(1),
        lambda y: y.flip(2),
        lambda y: 1.001 * y,
        lambda y: y.index_put(tuple(torch.tensor([3, 5, 31])), torch.tensor(0.01), accumulate=True),
        torch.Tensor.double,
    ],
)
def test_small_changes_and_other_orders_are_other_data(change):
    assert differences(stored(SCAN), stored(replace(SCAN, sinogram=change(SCAN.sinogram)))) == "other data"


@pytest.mark.parametrize(
    "change", [{"axis_offset_bins": 0.72}, {"pixel_size": 1.001}, {"angles_rad": GEOMETRY.angles_rad + 1e-6}]
)
def test_small_changes_are_another_geometry(change):
    other = replace(SCAN, geometry=replace(GEOMETRY, **change))
    assert differences(stored(SCAN), stored(other)) == "other geometry"


@pytest.mark.parametrize("seed", range(5))
def test_a_sketch_does_not_depend_on_the_blocks_in_which_it_is_fed(seed, monkeypatch):
    random = np.random.default_rng(seed)
    values = random.random((40, 3, 7), np.float32)
    whole = entries(values)
    monkeypatch.setattr(sketch, "LINES", 11)
    assert np.allclose(entries(*np.split(values, [random.integers(1, 40)])), whole, rtol=1e-10, atol=0)


def test_imaginary_parts_count():
    values = np.random.default_rng(0).random((5, 8), np.float32).view(np.complex64)
    assert agree(entries(values), entries(values * np.float32(1 + 1e-7)))
    assert not agree(entries(values), entries(values.conj()))


@pytest.mark.parametrize(("bins", "changed"), [(-300 * math.ulp(16.2), ""), (0.05, "other geometry")])
def test_a_released_fingerprint_allows_for_the_last_places_of_the_axis(bins, changed):
    old = {key: value for key, value in stored(SCAN).items() if key not in ("defaults", "sketches")}
    scan = with_axis_moved(bins)
    old |= {"corrections": "none", "patch": "None"}
    assert differences(upgrade(old, scan), fingerprint(scan, Method(corrections="none"))) == changed
