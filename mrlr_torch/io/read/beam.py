"""The geometry of the part of a recording that is read."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from mrlr_torch.io.read.crop import Crop
from mrlr_torch.io.read.recording import Recording

log = logging.getLogger(__name__)


def make_geometry(
    recording: Recording, angles_rad: NDArray, detector: tuple[int, int], crop: Crop
) -> Geometry:
    """One frame with all the views. An axis that is still to be found sits at the detector's centre."""
    (height, width), (rows, bins) = detector, crop.shape
    detector_pixel = crop.binning * _length("detector_pixel", recording.detector_pixel, 1.0)
    row_height = detector_pixel / _magnification(recording)
    pixel_size = _length("pixel_size", recording.pixel_size, row_height)
    if recording.detector_pixel is None and (recording.pixel_size or recording.source_origin):
        log.warning("detector_pixel is not given, so the other lengths count in detector pixels")
    size = recording.size or (bins, bins)
    if crop.volume and len(size) == 2:
        size = (max(1, round(rows * row_height / pixel_size)), *size)
    if len(size) == 3 and not crop.volume:
        raise InputError(f"the size {size} is a volume's, but one detector row is read; give --rows A:B")
    axis = recording.axis if isinstance(recording.axis, int | float) else (width - 1) / 2
    if not -0.5 <= axis <= width - 0.5 and not recording.source_offset:
        raise InputError(
            f"the axis, column {axis:g}, is not on the detector, whose columns are 0 to {width - 1}"
        )
    common: dict[str, Any] = {
        "angles_rad": angles_rad,
        "bins": bins,
        "rows": rows if crop.volume else None,
        "image_shape": size,
        "pixel_size": pixel_size,
        "detector_pixel": detector_pixel,
        "axis_offset_bins": (axis - (crop.columns - 1) / 2)
        / crop.binning
        * (-1 if recording.mirrored else 1),
    }
    if recording.source_origin is None:
        return ParallelBeam(**common)
    common |= {
        name: getattr(recording, name) for name in ("source_origin", "origin_detector", "source_offset")
    }
    plane = (height - 1) / 2 if recording.plane_row is None else recording.plane_row
    offset = (plane - (crop.rows.start + crop.rows.stop - 1) / 2) * (-1 if recording.upside_down else 1)
    if crop.volume:  # the volume is centred where the middle of these rows sees the axis
        offset /= crop.binning
        return ConeBeam(**common, plane_offset_rows=offset, source_height=offset * row_height)
    if abs(offset) > 1:
        log.warning(
            "the row is %.0f rows off the source's plane, so a fan beam only approximates it", abs(offset)
        )
    return FanBeam(**common)


def _length(name: str, value: float | None, default: float) -> float:
    return default if value is None else require_number(name, value, above=0)


def _magnification(recording: Recording) -> float:
    if (recording.source_origin is None) != (recording.origin_detector is None):
        raise InputError(
            "a fan or cone beam needs both source_origin and origin_detector, but only one is given"
        )
    behind = require_number("origin_detector", recording.origin_detector or 0, least=0)
    return 1 + behind / _length("source_origin", recording.source_origin, np.inf)
