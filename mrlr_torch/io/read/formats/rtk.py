"""Read projections in a MetaImage as RTK places them.

The rotation axis runs along the second coordinate, and the central ray meets the detector at the origin.
"""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.metaimage import Image
from mrlr_torch.io.read.orientation import Orientation
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.trajectory import aspect

log = logging.getLogger(__name__)

DATA = "images"

_CENTRED_PIXELS = 0.01
"""An origin this near to the detector's middle is RTK's default, and says nothing of the true axis."""

_DIRECTION_TOLERANCE = 1e-4
"""The error in a direction's cosines that rounding explains."""


def recognises(node: Any) -> bool:
    """Return whether a node is a MetaImage."""
    return isinstance(node, Image)


def describe(image: Image) -> Recording:
    """Return what a MetaImage says about its detector. It has neither angles nor distances."""
    images = image.images
    spacing = np.array([require_number("its ElementSpacing", float(each), above=0) for each in image.spacing])
    has_offset = bool(image.offset.any())
    has_spacing = has_offset or bool((spacing != 1).any())  # ITK writes 0 and 1 where nothing is known
    common: dict[str, Any] = {"pieces": [images], "angles": None, "angle_unit": None}
    common["metadata"] = {"format": "MetaImage"}
    if len(images.shape) == 2:  # a sinogram, whose spacing may be of angles along either axis
        return Recording(order=None, **common)
    if not np.allclose(image.directions @ image.directions.T, np.eye(2), atol=_DIRECTION_TOLERANCE):
        raise InputError("its TransformMatrix turns the images out of the detector's plane; is it a volume?")
    orientation = Orientation(image.directions)
    placed = orientation.fields()
    if np.array_equal(image.directions, np.eye(2)):
        placed["axis_direction"] = None  # that is ITK's default, too
    if has_offset:
        origin = -(image.directions @ image.offset) / spacing
        pixels = np.array(images.shape[:-3:-1])
        placed |= _central_ray(orientation.for_bins_and_rows(origin), orientation.for_bins_and_rows(pixels))
    width, height = orientation.for_bins_and_rows(spacing.tolist())
    setup = aspect(width, height)
    if abs(np.deg2rad(orientation.roll_deg)) > _DIRECTION_TOLERANCE:
        setup["detector_roll"] = orientation.roll_deg
    return Recording(
        order=("frames", "views", "rows", "bins")[-len(images.shape) :],
        detector_pixel=width if has_spacing else None,
        readings=[Reading(setup)],
        **common,
        **placed,
    )


def _central_ray(origin: NDArray, pixels: NDArray) -> dict[str, Any]:
    """Return a `Recording`'s `axis` and `plane_row`, from the origin's bin and row among so many `pixels`."""
    column, row = origin.tolist()
    bins, rows = pixels.tolist()
    if not 0.5 <= column <= bins - 1.5:  # binning or flipping leaves ITK's default origin in an outer pixel
        log.warning(
            "its Offset puts the axis at column %g, which is not within the detector, so it is ignored; "
            "--axis and --plane-row place the central ray",
            column,
        )
        return {}
    centred = abs(column - (bins - 1) / 2) < _CENTRED_PIXELS
    level = abs(row - (rows - 1) / 2) < _CENTRED_PIXELS
    if not (centred and level):
        log.info("its Offset puts the central ray at column %g and row %g", column, row)
    return {"axis": None if centred else column, "plane_row": None if level else row}
