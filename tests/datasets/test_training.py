"""Random scans for training are repeatable, and have the dose and the change that they are asked for."""

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.datasets import RandomScans
from tests.operators.exact import distance

SMALL = {"sizes": [24], "frames": [4], "views": [6]}


def test_a_scan_depends_only_on_its_number_and_the_seed():
    scans = RandomScans(4, ["gears", "foam-grow"], **SMALL)
    assert scans[-1].data.equal(RandomScans(9, scans.kinds, **SMALL)[3].data)
    assert not scans[1].data.equal(scans[3].data)
    assert not scans[1].data.equal(RandomScans(4, scans.kinds, seed=1, **SMALL)[1].data)
    (batch,) = torch.utils.data.DataLoader(scans, 4)
    assert batch.reference.shape == (4, 4, 24, 24)


def test_the_views_show_the_reference_with_the_noise_of_the_dose():
    noisy, clean = (
        RandomScans(1, ["foam-grow"], photons=[photons], durations=[0], **SMALL)[0] for photons in (1e3, 1e12)
    )
    assert distance(clean.operator()(clean.reference), clean.data) < 0.05  # the pixels are coarse
    deviations = (noisy.data - clean.data) * (1e3 * torch.exp(-clean.data)).sqrt()
    assert deviations.std().item() == pytest.approx(1, abs=0.1)


def test_a_longer_duration_has_more_change():
    scans = (RandomScans(1, ["foam-grow"], durations=[share], **SMALL)[0] for share in (0, 0.2, 1))
    none, some, most = (distance(scan.reference[0], scan.reference[-1]) for scan in scans)
    assert none == 0 < some < most


def test_a_volume_has_rows():
    assert RandomScans(1, ["foam-grow-3d"], sizes=[8], frames=[2], views=[3])[0].data.shape[:3] == (2, 3, 8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kinds": "gears"}, "must be a list"),
        ({"kinds": ["gel"]}, "generated data set"),
        ({"sizes": [4]}, "each size"),
        ({"views": [0]}, "frames or views"),
        ({"durations": [2]}, "at most 1"),
    ],
)
def test_what_cannot_be_scanned_is_refused(options, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        RandomScans(**{"count": 1, "kinds": ["gears"]} | options)
