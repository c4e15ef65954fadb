import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ParallelBeam
from mrlr_torch.scan import MRIScan, Scan


def numbered(views, **extras):
    """A continuous scan in which view n has the angle n and the value n."""
    geometry = ParallelBeam(angles_rad=np.arange(views), bins=2, image_shape=(2, 2))
    return Scan(torch.arange(float(views))[None, :, None].repeat(1, 1, 2), geometry, **extras)


@given(size=st.integers(1, 12), stride=st.integers(1, 12), spare=st.integers(0, 30))
def test_windows_slide_over_the_views(size, stride, spare):
    scan = numbered(size + spare).windows(size, stride)
    expected = [list(range(start, start + size)) for start in range(0, spare + 1, stride)]
    assert scan.sinogram[..., 0].tolist() == scan.geometry.angles_rad.tolist() == expected
    assert scan.acquisition_order().tolist() == expected


def test_overlapping_frames_are_joined_up_before_they_are_cut_again():
    assert numbered(8).windows(4, 2).windows(8).sinogram[0, :, 0].tolist() == list(range(8))


def test_left_over_views_are_reported(caplog):
    numbered(10).windows(5)
    assert not caplog.text
    numbered(10).windows(4)
    assert "2 of the 10 views are left over" in caplog.text


def test_a_dead_view_keeps_its_place():
    scan = numbered(4, ray_weights=torch.tensor([1.0, 0, 1, 1])[:, None]).windows(2)
    assert scan.measured_views().tolist() == [[True, False], [True, True]]


def test_to_casts_the_weights_too():
    scan = numbered(3, ray_weights=torch.ones(2)).to(torch.float64)
    assert scan.sinogram.dtype == scan.ray_weights.dtype == torch.float64


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: numbered(3).windows(4), "longer than the scan"),
        (lambda: numbered(3).windows(2, 0), "the stride must be"),
        (lambda: Scan(torch.zeros(1, 2, 3), numbered(3).geometry), r"shape \(1, 2, 3\)"),
        (lambda: Scan(torch.full((1, 3, 2), torch.nan), numbered(3).geometry), "6 NaN"),
        (lambda: numbered(3, ray_weights=torch.ones(3)), "do not fit"),
        (lambda: numbered(3, ray_weights=-torch.ones(2)), "must not be negative"),
        (lambda: numbered(3, ray_weights=torch.zeros(2)), "every ray has weight 0"),
        (lambda: MRIScan(torch.ones(2, 3, 4, 5), torch.ones(2, 1, 5), torch.ones(2, 4, 5)), "coil_maps"),
        (lambda: MRIScan(torch.ones(2, 3, 4, 5), torch.ones(2, 5, 1), torch.ones(3, 4, 5)), "mask has shape"),
        (lambda: MRIScan(torch.ones(2, 3, 4, 5), torch.zeros(2, 1, 5), torch.ones(3, 4, 5)), "mask is empty"),
    ],
)
def test_wrong_values_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
