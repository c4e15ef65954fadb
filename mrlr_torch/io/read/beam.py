"""Make the geometry of the part of a recording that is read."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.geometry import Circle, ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.geometry.slabs import ray_heights
from mrlr_torch.io.read.crop import Crop
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.trajectory import MISALIGNED_DEG

log = logging.getLogger(__name__)

IN_PLANE = ("curved", "detector_yaw", "travel", "centre")
"""The fields of a `Setup` that also apply to a 2D scan, of a single row."""


def make_geometry(
    recording: Recording, reading: Reading, angles_rad: NDArray, detector: tuple[int, int], crop: Crop
) -> Geometry:
    """Return the geometry of all the views, as one frame.

    Args:
        recording: The scan's distances and sizes. An axis that is not found yet faces the middle column.
        reading: The one of the recording's readings to take.
        angles_rad: The angle of each view.
        detector: The numbers of stored rows and columns.
        crop: The part of the detector that is read.
    """
    g = _sharp_geometry(recording, reading, angles_rad, detector, crop)
    if recording.exposure:
        g = g.exposed(recording.exposure * usual_step(angles_rad))
    if recording.view_shifts is None:
        return g
    signs = np.array([(-1) ** recording.mirrored, (-1) ** recording.upside_down * crop.volume])
    return g.shifted(*(-signs * recording.view_shifts / crop.binning).T)


def _sharp_geometry(
    recording: Recording, reading: Reading, angles_rad: NDArray, detector: tuple[int, int], crop: Crop
) -> Geometry:
    """Return the geometry without the exposure and the view shifts. The arguments are `make_geometry`'s."""
    setup = Setup(**reading.setup)
    if len(setup.centre) == 3 and setup.centre[2] and not crop.volume:
        raise InputError("the centre has a height, but one detector row is read; give --rows A:B")
    if recording.vectors:
        return _from_vectors(recording, recording.vectors, setup, crop)
    if not crop.volume:
        setup = Setup(**{name: value for name, value in reading.setup.items() if name in IN_PLANE})
    height, width = detector
    rows, bins = crop.shape
    detector_pixel = crop.binning * _length("detector_pixel", recording.detector_pixel, 1.0)
    row_height = detector_pixel / _magnification(recording)
    pixel_size = _length("pixel_size", recording.pixel_size, row_height)
    wanted_rows = crop.wanted or crop.rows
    tallness = (wanted_rows.stop - wanted_rows.start) / crop.binning * row_height * setup.aspect
    if not crop.wanted:
        tallness += travel(recording, angles_rad)
    size = _size(recording.size or (bins, bins), crop, tallness / pixel_size)
    axis = recording.axis if isinstance(recording.axis, int | float) else (width - 1) / 2
    if not -0.5 <= axis <= width - 0.5 and not recording.source_offset:
        raise InputError(
            f"the axis, column {axis:g}, is not on the detector, whose columns are 0 to {width - 1}"
        )
    axis_offset = (axis - (crop.columns - 1) / 2) / crop.binning
    common: dict[str, Any] = {
        "angles_rad": reading.sense * angles_rad,
        "bins": bins,
        "rows": rows if crop.volume else None,
        "image_shape": size,
        "pixel_size": pixel_size,
        "detector_pixel": detector_pixel,
        "axis_offset_bins": -axis_offset if recording.mirrored else axis_offset,
    }
    plane = (height - 1) / 2 if recording.plane_row is None else recording.plane_row

    def plane_offset(stored_rows: slice) -> float:
        """Return the source's plane in binned rows from the middle of these. A 2D scan lies in the plane."""
        middle = (stored_rows.start + stored_rows.stop - 1) / 2
        rows_off = (plane - middle) * (-1) ** recording.upside_down / crop.binning
        return rows_off if crop.volume else 0.0 * rows_off  # the sign of the 0 shows in a run's identity

    offset = plane_offset(crop.rows)
    wanted_offset = plane_offset(wanted_rows)
    circle: Circle
    if recording.source_origin is None:
        circle = ParallelBeam(**common)
    else:
        common |= {
            name: getattr(recording, name) for name in ("source_origin", "origin_detector", "source_offset")
        }
        axial: dict[str, Any] = {"plane_offset_rows": offset, "source_height": offset * row_height}
        circle = ConeBeam(**common, **axial) if crop.volume else FanBeam(**common)
    g = setup.applied_to(circle, offset)  # the volume is centred where the middle of the rows sees the axis
    if wanted_offset == offset:
        return g
    return g.moved([0, 0, (offset - wanted_offset) * row_height * setup.aspect])


def travel(recording: Recording, angles_rad: NDArray) -> float:
    """Return how far the sample moves along the axis, by the reading in which it moves furthest."""
    return max(float(np.ptp(Setup(**each.setup).heights(angles_rad))) for each in recording.readings)


def rows_travelled(recording: Recording, angles_rad: NDArray) -> float:
    """Return how far the sample's projection moves along the axis, in stored rows."""
    width = _length("detector_pixel", recording.detector_pixel, 1.0)
    height = width * recording.readings[0].setup.get("aspect", 1)
    shifted = 0.0 if recording.view_shifts is None else 2 * float(np.abs(recording.view_shifts[:, 1]).max())
    return travel(recording, angles_rad) * _magnification(recording) / height + shifted


def leaves_its_slice(recording: Recording, angles_rad: NDArray) -> bool:
    """Return whether a row sees other slices from view to view, so that it is no 2D scan."""
    if recording.vectors:
        return recording.vectors.rows is not None
    turns = [
        each.setup.get(name, 0) for each in recording.readings for name in ("detector_roll", "axis_lean")
    ]
    return max(map(abs, turns)) > MISALIGNED_DEG or rows_travelled(recording, angles_rad) > 1


def warn_of_approximations(recording: Recording, height: int, crop: Crop) -> None:
    """Warn of what the geometry only assumes or approximates. The detector has `height` stored rows."""
    setup = recording.readings[0].setup
    lengths = recording.pixel_size or recording.source_origin
    lengths = lengths or any(np.any(setup.get(name, 0)) for name in ("rise", "travel", "centre"))
    if recording.detector_pixel is None and lengths and not recording.vectors:
        log.warning("detector_pixel is not given, so the other lengths count in detector pixels")
    if crop.volume:
        return
    ignored = [name for name in ("detector_roll", "detector_tilt", "axis_lean", "rise") if setup.get(name)]
    if ignored:
        log.warning("one detector row is read, so its %s is ignored; --rows A:B reads a volume", ignored[0])
    plane = (height - 1) / 2 if recording.plane_row is None else recording.plane_row
    offset = abs(plane - crop.rows.start)
    if recording.source_origin and offset > 1:
        log.warning("the row is %.0f rows off the source's plane, so a fan beam only approximates it", offset)


def _from_vectors(recording: Recording, g: VectorBeam, setup: Setup, crop: Crop) -> Geometry:
    """Return the geometry of a file that states vectors, cropped and binned.

    The image stays centred on their origin, unless only some rows are read: then it is where those look.
    """
    height = g.rows or 1
    width = g.bins
    ndim = len(g.image_shape)
    row_shift = (crop.rows.start + crop.rows.stop - height) / 2 * (-1) ** recording.upside_down
    bin_shift = (crop.columns - width) / 2 * (-1) ** recording.mirrored
    g = replace(g, curved=setup.curved).shifted(bin_shift, row_shift)
    g = replace(g, bins=crop.columns, rows=g.rows and crop.rows.stop - crop.rows.start)
    part = g.binned(crop.binning)
    centre = np.r_[setup.centre, 0, 0, 0][:3]
    pixel_size = _length("pixel_size", recording.pixel_size, part.pixel_size / part.bins_a_pixel)
    tallness = 0.0
    if g.rows:
        seen = ray_heights(g, 0, np.array([-0.5, g.rows - 0.5]))
        tallness = 2 * float(np.abs(seen).max())
        if g.rows < height:
            centre[2] = centre[2] + (seen.min() + seen.max()) / 2
            tallness = float(np.ptp(seen))
        if g.orbit.leaning:  # its rows tell nothing of the sample's thickness
            tallness = min(tallness, max(crop.shape) * pixel_size)
    size = _size(recording.size or (part.bins,) * 2, crop, tallness / pixel_size)
    return replace(part.moved(centre[:ndim]), image_shape=size, pixel_size=pixel_size)


def _size(size: tuple[int, ...], crop: Crop, slices: float) -> tuple[int, ...]:
    """Return the image's shape. A volume whose size gives no depth gets this many `slices`."""
    if len(size) == 3 and not crop.volume:
        raise InputError(f"the size {size} is a volume's, but one detector row is read; give --rows A:B")
    return (max(1, round(slices)), *size) if crop.volume and len(size) == 2 else size


def _length(name: str, value: float | None, default: float) -> float:
    return default if value is None else require_number(name, value, above=0)


def _magnification(recording: Recording) -> float:
    if (recording.source_origin is None) != (recording.origin_detector is None):
        raise InputError(
            "a fan or cone beam needs both source_origin and origin_detector, but only one is given"
        )
    behind = require_number("origin_detector", recording.origin_detector or 0, least=0)
    return 1 + behind / _length("source_origin", recording.source_origin, np.inf)
