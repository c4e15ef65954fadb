"""The one step from a `Recording` and the user's options to a `Scan`."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.io import plausibility
from mrlr_torch.io.angles import Sweep, angle_of_each_view, read_angles, to_radians
from mrlr_torch.io.axis import middle_rows, place_axis, widen_field
from mrlr_torch.io.beam import make_geometry
from mrlr_torch.io.containers import open_array
from mrlr_torch.io.options import AXES, ReadOptions
from mrlr_torch.io.phase import read_phase
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.sinogram import choose_crop, read_sinogram
from mrlr_torch.io.stack import Stack
from mrlr_torch.io.tree import Pages, whole
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)


def build_scan(stated: Recording, options: ReadOptions, files: ExitStack) -> Scan:
    recording = _override(stated, options, files)
    angles, unit = _angles(recording, options)
    frames = _frames(recording, options.axes(), angles)
    views = _views_per_frame(recording, frames)
    bins = frames[0].length("bins")
    radians = to_radians(angle_of_each_view(angles, views, bins), unit, options.angle_unit)
    phase = read_phase(options.phase, recording, views)
    crop = choose_crop(
        frames[0].detector_shape, options.row_range(), options.binning, recording.volume, recording.plane_row
    )
    geometry = make_geometry(recording, radians, frames[0].detector_shape, crop)

    raw = recording.flats is not None or recording.darks is not None
    values = recording.values or ("counts" if raw else "line-integrals")
    sinogram, weights, notes = read_sinogram(recording, frames, crop, values, options)
    if recording.values is None and not raw:
        plausibility.require_line_integrals(sinogram)
    if options.order is recording.order is None and (isinstance(angles, Sweep) or views == [bins]):
        plausibility.require_views_first(sinogram)
    flips = tuple(axis for axis, flip in ((1, recording.upside_down), (2, recording.mirrored)) if flip)
    sinogram, weights = np.flip(sinogram, flips), np.flip(weights, flips)
    for note in notes.values():
        log.info("%s", note)

    middle, corrections = middle_rows(sinogram, weights, geometry), allowed(options.corrections)
    expected = recording.axis == "auto" or (
        recording.axis is None and values == "counts" and not recording.source_origin
    )
    how = {"expected": expected, "required": options.axis == "auto", "careful": "axis" in corrections}
    found: dict[str, str | None] = {}
    if expected or (recording.axis is None and "axis" in corrections):
        geometry, found["axis"] = place_axis(geometry, middle, crop, recording.mirrored, **how)
    if recording.size is None and "field" in corrections:
        geometry, found["field"] = widen_field(geometry, middle)

    scan = Scan(
        sinogram=_tensor(sinogram).view(geometry.sinogram_shape),
        geometry=geometry,
        ray_weights=None if (weights == 1).all() else _tensor(weights).view(geometry.sinogram_shape),
        reference=_reference(stated, recording, geometry),
        unit="pixel" if recording.detector_pixel is None else "mm",
        metadata=recording.metadata,
        notes=tuple((name, note) for name, note in (notes | found).items() if note),
        phase=phase,
    )
    del sinogram, weights  # the scan has its own copies, and cutting it makes more
    return _cut_into_frames(scan, views)


def _override(stated: Recording, options: ReadOptions, files: ExitStack) -> Recording:
    """The recording with the options in place of what the file says, and its image grid binned."""
    if options.coil_maps is not None:
        raise InputError("this is an X-ray scan, to which coil_maps does not apply")
    binned: dict[str, Any] = {
        "size": stated.size and tuple(math.ceil(n / options.binning) for n in stated.size),
        "pixel_size": stated.pixel_size and stated.pixel_size * options.binning,
    }
    given: dict[str, Any] = {"size": options.image_shape(), "views_per_frame": options.frame_sizes()}
    for name in ("pixel_size", "detector_pixel", "source_origin", "origin_detector", "values"):
        given[name] = getattr(options, name)
    for name in ("flats", "darks", "ray_weights"):
        if (source := getattr(options, name)) is not None:
            given[name] = open_array(source, name, files)
    if options.axis is not None:
        given |= {"axis": "auto" if options.axis == "auto" else options.axis_column(), "source_offset": 0.0}
    if options.flats is not None:
        stated = replace(stated, flat_places=None)
    return replace(stated, **binned | {name: value for name, value in given.items() if value is not None})


def _angles(recording: Recording, options: ReadOptions) -> tuple[NDArray | Sweep, str | None]:
    shape = recording.pieces[0].shape
    if options.angles is not None:
        projected = np.ones(0, bool) if recording.projected is None else recording.projected
        angles, unit = read_angles(options.angles, {*shape, math.prod(shape[:2]), projected.size})
        if not isinstance(angles, Sweep) and angles.size == projected.size:
            angles = angles.ravel()[projected]
        return angles, unit
    if recording.angles is None:
        raise InputError(
            f"it holds an array of shape {shape} but no angles, so it is not a scan by itself; "
            "if the array is a sinogram and not an image, give --angles FILE or --angles START:STOP"
        )
    return recording.angles, recording.angle_unit


def _frames(recording: Recording, order: tuple[str, ...] | None, angles: NDArray | Sweep) -> list[Stack]:
    order = order or recording.order or _guess_order(recording.pieces[0], angles)
    frames = [frame for piece in recording.pieces for frame in Stack(piece, order).frames()]
    if len(shapes := {frame.detector_shape for frame in frames}) > 1:
        raise InputError(f"its frames differ in (rows, bins): {sorted(shapes)}")
    return frames


def _guess_order(array: Any, angles: NDArray | Sweep) -> tuple[str, ...]:
    """Name the axes of a bare array. With three, only the number of angles tells frames from rows."""
    shape = array.shape
    if len(shape) in (2, 4):
        return ("views", "bins") if len(shape) == 2 else AXES
    if len(shape) != 3:
        raise InputError(f"a sinogram has 2 to 4 axes, but this array has shape {shape}")
    count = None if isinstance(angles, Sweep) else angles.size
    if count == shape[0] != shape[1]:
        return ("views", "rows", "bins")
    if count == shape[0] * shape[1] or count == shape[1] != shape[0]:
        log.info("taking the axes of %s as frames,views,bins; --order names others", shape)
        return ("frames", "views", "bins")
    if isinstance(array, Pages):
        return ("views", "rows", "bins")
    raise InputError(
        f"the angles do not tell which axis of {shape} is which; "
        "name them with --order, such as frames,views,bins or views,rows,bins"
    )


def _views_per_frame(recording: Recording, frames: list[Stack]) -> list[int]:
    stored = [frame.length("views") for frame in frames]
    views = list(recording.views_per_frame or stored)
    if sum(views) != sum(stored):
        raise InputError(f"views_per_frame adds up to {sum(views)}, but there are {sum(stored)} views")
    return views


def _reference(stated: Recording, recording: Recording, geometry: Geometry) -> torch.Tensor | None:
    """The ground truth, unless the options have moved the image to another grid."""
    if stated.reference is None or recording.pixel_size != stated.pixel_size:
        return None
    shape = geometry.image_shape
    if stated.reference.shape[-len(shape) :] != shape:
        return None
    return _tensor(whole(stated.reference)).view(-1, *shape)


def _tensor(array: NDArray) -> torch.Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))


def _cut_into_frames(scan: Scan, views: Sequence[int]) -> Scan:
    """Cut one long frame up. Short frames repeat their own views, with weight 0."""
    if len(views) == 1:
        return scan
    counts, places = torch.tensor(views)[:, None], torch.arange(max(views))
    scan = scan.regroup(counts.cumsum(0) - counts + places % counts)
    if min(views) == max(views):
        return replace(scan, view_index=None)
    return scan.reweighted(places < counts)
