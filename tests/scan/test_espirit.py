import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrlr_torch import InputError, load
from mrlr_torch.io.read.containers.bart import open_pair
from mrlr_torch.scan.espirit import espirit
from tests.io import mri

WHOLE = torch.ones(1, 1, 1)


def frames(*numbers):
    return torch.tensor(np.array([mri.kspace(frame) for frame in numbers]), dtype=torch.complex64)


def missed(maps, truth=None):
    """The share of the true coil images that is no multiple of the maps."""
    truth = torch.tensor(mri.maps() * mri.image()) if truth is None else truth
    return float((truth - maps * (maps.conj() * truth).sum(0)).norm() / truth.norm())


@given(scale=st.sampled_from([1e-12, 1, 1e12j]), first=st.integers(0, 6), last=st.integers(14, 20))
def test_the_maps_are_the_coils_own_at_any_scale_and_for_any_region(scale, first, last):
    mask = torch.zeros(1, mri.ROWS, 1, dtype=torch.bool)
    mask[:, first:last] = True
    found = espirit(torch.where(mask, scale * frames(0), 99 * scale), mask)
    assert found.region == (last - first, mri.COLUMNS) and found.ambiguous_share < 0.05
    assert missed(found.maps) < 0.03


@pytest.mark.parametrize("shape", [(15, 21), (16, 9)])
def test_odd_and_small_grids(shape):
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    truth = torch.stack([2 + y, (2 - x) * 1j, 2 + x - y]) * torch.exp(-6 * (x**2 + y**2))
    kspace = torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(truth, (1, 2))), (1, 2))
    assert missed(espirit(kspace[None], WHOLE).maps, truth) < 0.03


def test_interleaved_frames_fill_the_centre_between_them():
    mask = (torch.arange(mri.ROWS)[:, None] + torch.arange(4)[:, None, None]) % 4 == 0
    assert missed(espirit(frames(0, 0, 0, 0), mask).maps) < 0.01


def test_a_changing_brightness_is_not_taken_for_a_property_of_the_coils():
    mask = (torch.arange(mri.ROWS)[:, None] + torch.arange(8)[:, None, None]) % 4 == 0
    mask[:, 9:11] = True
    mask[7, 5:] = False  # the last frame is unfinished
    brightness = torch.tensor([0.2, 0.3, 1, 3, 0.5, 2, 1.5, 1])[:, None, None, None]
    found = espirit(brightness * frames(*range(8)), mask)
    assert missed(found.maps) < 0.02 and found.ambiguous_share < 0.05


def test_lines_at_random_times_stand_for_the_same_times():
    mask = torch.rand(30, mri.ROWS, 1, generator=torch.Generator().manual_seed(0)) < 0.3
    uptake = 0.2 + torch.sigmoid((torch.arange(30) - 12) / 3)
    kspace = uptake[:, None, None, None] * frames(0)
    plain_mean = (kspace * mask[:, None]).sum(0, keepdim=True) / mask.sum(0)
    assert missed(espirit(kspace, mask).maps) < 0.01 < missed(espirit(plain_mean, WHOLE).maps)


def test_noise_is_kept_out_of_the_subspace():
    kspace = frames(0)
    assert missed(espirit(kspace + 0.08 * torch.randn_like(kspace), WHOLE).maps) < 0.08


def test_rounding_does_not_change_the_phase_and_the_seed_nothing():
    kspace = frames(0)
    first = espirit(kspace, WHOLE).maps
    torch.manual_seed(1)
    assert espirit(kspace, WHOLE).maps.equal(first)
    assert (espirit(kspace * (1 + 1e-6 * torch.randn_like(kspace)), WHOLE).maps - first).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("kspace", "mask", "message"),
    [
        (frames(0), (torch.arange(mri.ROWS)[None, :, None] - 10).abs() < 4, "central 7 × 24 samples"),
        (frames(0), torch.arange(mri.ROWS)[None, :, None] != 10, "central 0 × 0 samples"),
        (torch.nn.functional.pad(frames(0), (40, 0)), WHOLE, r"peaks at \(10, 52\), not near.*\(10, 32\)"),
        (0 * frames(0), WHOLE, "no signal"),
        (torch.randn(1, 8, 24, 24, dtype=torch.complex64, generator=torch.Generator()), WHOLE, "no signal"),
        (torch.nan * frames(0), WHOLE, "kspace"),
    ],
)
def test_refusals(kspace, mask, message):
    with pytest.raises(InputError, match=message):
        espirit(kspace, mask)


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_a_measured_brain_against_ecalib(shared, tmp_path):
    path = shared / "mri/brain_ksp"
    subprocess.run(["bart", "ecalib", "-m1", path, tmp_path / "maps"], check=True, capture_output=True)
    scan = load(path)
    with open_pair(tmp_path / "maps") as tree:
        theirs = torch.tensor(tree["kspace"][0])
    brightness = load(path, coil_maps=theirs).operator().H(scan.kspace)[0].abs()
    overlap = (theirs.conj() * scan.coil_maps).sum(0)[brightness > 0.15 * brightness.max()]
    assert overlap.abs().min() > 0.995 and overlap.mean().abs() > 0.999
