"""Refuse a geometry that no scanner has, whether a file or an option has made it so."""

import math

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, dot, headings
from mrlr_torch.limits import require_within
from mrlr_torch.numerics.blocks import evenly

CHECKED_VIEWS = 1000
"""This many views, spread over the scan, stand for all."""

GRAZING_DEG = 0.5
"""A beam that meets the detector's columns at a smaller angle runs along them. No allowed tilt does that."""


def require_plausible_geometry(g: Geometry) -> None:
    """Refuse absurd distances between the source, the image and the detector. `g` has one frame."""
    require_within("times of magnification", g.magnification, "are both distances in the same unit?")

    poses = g.take(np.array(evenly(g.views, CHECKED_VIEWS))).all_poses()[0]
    central_rays = _unit(headings(poses, g.parallel))
    upwards = _unit(poses[:, ROW])
    if np.abs(dot(central_rays, upwards)).min() > math.cos(math.radians(GRAZING_DEG)):
        raise InputError("the beam runs along the detector, not onto it; is --plane-row or a distance wrong?")

    offsets = poses[:, CENTRE] - dot(poses[:, CENTRE], central_rays) * central_rays  # from the image's centre
    heights = dot(offsets, upwards)
    sideways = np.linalg.norm(offsets - heights * upwards, axis=-1)
    # Some view faces any place in the plane, however far. Of a long helix, few views see a given height.
    distance = max(np.median(sideways), np.abs(heights).min())
    detector = g.bins * np.linalg.norm(poses[0, BIN]) + (g.rows or 0) * np.linalg.norm(poses[0, ROW])
    field_of_view = detector / max(g.magnification, 1) + max(g.image_shape) * g.pixel_size
    fields = float(distance / field_of_view)
    require_within("fields of view between the beam and the image", fields, "is --centre in mm?")


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
