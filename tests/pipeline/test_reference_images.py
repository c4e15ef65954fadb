"""A reference's image is resampled to its true values, whatever its size, within a few blocks of memory."""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch.corrections.registration import Pose
from mrlr_torch.numerics.blocks import Lazy, fetch
from mrlr_torch.pipeline import reference_images
from mrlr_torch.pipeline.reference_images import resampled_image

POSES = {2: Pose((0.7, -1.2), (0.4,), 1.5), 3: Pose((0.7, -1.2, 0.3), (0.4, 0.1, -0.2), 1.5)}


def points(shape, pixel, index=None):
    axes = [(np.arange(n) - (n - 1) / 2) * pixel for n in shape]
    picked = axes if index is None else [axis[part] for axis, part in zip(axes, index, strict=True)]
    return np.meshgrid(*picked, indexing="ij", sparse=True)


def blob(places, variance=9.0):
    """A Gaussian beside the centre, whose mass does not depend on its variance."""
    factors = [np.exp(-((x - 1) ** 2) / (2 * variance)) * 3 / variance**0.5 for x in places]
    return math.prod(factors)


def lazy_blob(shape, pixel):
    def read(index):
        return blob([x.astype("f4") for x in points(shape, pixel, index[1:])])[None].astype("f4")

    return Lazy((1, *shape), np.dtype("f4"), read)


@pytest.mark.parametrize(("ndim", "zoom"), [(2, 1), (2, 3), (2, 4), (2, 14.3), (3, 1), (3, 5)])
def test_each_new_pixel_is_the_mean_of_the_moved_image_over_it(ndim, zoom):
    pose = POSES[ndim]
    image = lazy_blob([round(24 * zoom) + axis for axis in range(ndim)], 1 / zoom)
    found = fetch(resampled_image(image, 1 / zoom, pose, (26,) * ndim, 1.0))[0]

    grid = np.stack(np.broadcast_arrays(*points((26,) * ndim, 1.0)), -1)
    places = np.moveaxis(grid @ pose.matrix.T + pose.shift, -1, 0)
    inside = (np.abs(places.T) < np.array(image.shape[1:]) / zoom / 2).all(-1).T
    expected = np.where(inside, pose.gain * blob(places, 9 + (1 - zoom**-2) / 12), np.nan)
    assert 0 < inside.mean() < 1
    assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("zoom", [0.5, 1, 9])
def test_halves_give_what_the_whole_does(zoom, monkeypatch):
    image = np.random.default_rng(0).random((1, round(90 * zoom), round(100 * zoom)), "f4")
    resampled = resampled_image(image, 1 / zoom, POSES[2], (80, 90), 1.0)
    whole = fetch(resampled)
    monkeypatch.setattr(reference_images, "BLOCK", 1600)
    assert_allclose(fetch(resampled), whole, atol=1e-5)


@pytest.mark.parametrize(("shape", "pixel"), [((300, 300, 300), 0.08), ((24, 4000, 4000), 1.0)])
def test_a_sharp_or_a_wide_volume_is_never_held_whole(shape, pixel):
    tracemalloc.start()
    found = fetch(resampled_image(lazy_blob(shape, pixel), pixel, POSES[3], (24, 24, 24), 1.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.nanmax(found) == pytest.approx(1.5, rel=0.05)
    assert peak < 6e7
