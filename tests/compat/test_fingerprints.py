"""An older run is recognised on a processor that rounds differently, and another run is not."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.compat.checkpoints import read_older
from mrlr_torch.compat.fingerprints import other_contents

RELEASE = Path(__file__).parents[1] / "release"


def others(change, version="0.2.0", name="given"):
    """What differs between a checkpoint of a release and its scan after a change."""
    scan = (
        mrlr.load(RELEASE / version / "mri.npz")
        if name == "mri"
        else mrlr.load(RELEASE / version / "scan.npz").windows(12)
    )
    return other_contents(read_older(RELEASE / version / f"{name}.npy.checkpoint")[0], change(scan))


def regridded(**changes):
    return lambda scan: replace(scan, geometry=replace(scan.geometry, **changes))


def test_other_rounding_is_the_same_scan():
    moved = regridded(axis_offset_bins=0.003)
    assert not others(lambda scan: replace(moved(scan), sinogram=scan.sinogram.nextafter(torch.tensor(2.0))))


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y.flip(0),
        lambda y: y.flip(1),
        lambda y: y.flip(2),
        lambda y: 1.001 * y,
        lambda y: y.index_put(tuple(torch.tensor([3, 5, 15])), torch.tensor(0.01), accumulate=True),
        torch.Tensor.double,
    ],
)
def test_small_changes_and_other_orders_are_other_data(change):
    assert others(lambda scan: replace(scan, sinogram=change(scan.sinogram))) == ["data"]


@pytest.mark.parametrize(
    "change",
    [
        {"axis_offset_bins": 0.02},
        {"pixel_size": 1.001},
        {"angles_rad": np.deg2rad(23.0 * np.arange(48)).reshape(4, 12) + 1e-6},
    ],
)
def test_small_changes_are_another_geometry(change):
    assert others(regridded(**change)) == ["geometry"]


def test_imaginary_parts_count():
    assert not others(lambda scan: replace(scan, kspace=scan.kspace * (1 + 1e-7)), name="mri")
    assert others(lambda scan: replace(scan, kspace=scan.kspace.conj()), name="mri") == ["data"]


@pytest.mark.parametrize(("bins", "changed"), [(-300 * math.ulp(7.5), []), (0.05, ["geometry"])])
def test_the_first_release_allows_for_the_last_places_of_the_axis(bins, changed):
    assert others(regridded(axis_offset_bins=bins), "0.1.0") == changed
