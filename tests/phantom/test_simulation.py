import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.phantom import Phantom, simulate
from tests.operators.exact import distance

STILL = {"translation": 0, "deformation": 0, "rotation": 0, "contrast": 0}


@pytest.mark.parametrize("kind", [None, *STILL])
def test_each_kind_of_change_acts_alone(kind):
    start, end = Phantom(**STILL | ({kind: 1} if kind else {})).frames([0.1, 0.6], 64)
    assert (distance(start, end) > 0.05) if kind else torch.equal(start, end)


@pytest.mark.parametrize("beam", ["parallel", "fan", "cone"])
def test_the_reference_explains_the_scan_but_not_exactly(beam):
    scan = simulate(
        Phantom(**STILL), size=32, beam=beam, views=8, step_deg=40, views_a_state=4, window=4, noise=0
    )
    assert 1e-3 < distance(mrlr.Projector(scan.geometry)(scan.reference), scan.sinogram) < 0.05


def test_noise_is_a_share_of_the_largest_value_and_is_seeded():
    clean, noisy, again = (simulate(size=32, views=60, window=60, noise=n).sinogram for n in (0, 0.03, 0.03))
    assert (noisy - clean).std() / clean.max() == pytest.approx(0.03, rel=0.05)
    assert torch.equal(noisy, again)
