"""The one step from a `Recording` and the user's options to a `Scan`."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.views import Views
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.io import plausibility
from mrlr_torch.io.angles import Sweep, angle_of_each_view, read_angles, to_radians
from mrlr_torch.io.axis import mean_views, middle_band, place_axis, widen_field
from mrlr_torch.io.beam import make_geometry
from mrlr_torch.io.containers import open_array
from mrlr_torch.io.options import AXES, ReadOptions
from mrlr_torch.io.phase import read_phase
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.sinogram import Crop, Reader, choose_crop, require_room_to_read
from mrlr_torch.io.stack import Stack
from mrlr_torch.io.tree import Pages, whole
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of a scan before its measurements are read.

    Attributes:
        recording: With the options in place of what the file says.
        views: How many each of its frames has.
        geometry: One frame with all the views. An axis that is still to be found faces the middle column.
        reference: The ground truth, still in its file, if it is on that geometry's grid.
    """

    recording: Recording
    options: ReadOptions
    frames: list[Stack]
    views: list[int]
    crop: Crop
    geometry: Geometry
    phase: torch.Tensor | None
    reference: Any
    may_be_transposed: bool

    @staticmethod
    def of(stated: Recording, options: ReadOptions, files: ExitStack) -> "Layout":
        recording = _override(stated, options, files)
        angles, unit = _angles(recording, options)
        frames = _frames(recording, options.axes(), angles)
        views = _views_per_frame(recording, frames)
        bins, detector = frames[0].length("bins"), frames[0].detector_shape
        radians = to_radians(angle_of_each_view(angles, views, bins), unit, options.angle_unit)
        phase = read_phase(options.phase, recording, views)
        crop = choose_crop(
            detector, options.row_range(), options.binning, recording.volume, recording.plane_row
        )
        geometry = make_geometry(recording, radians, detector, crop)
        reference = stated.reference if recording.pixel_size == stated.pixel_size else None
        doubtful = options.order is recording.order is None and (isinstance(angles, Sweep) or views == [bins])
        return Layout(recording, options, frames, views, crop, geometry, phase, reference, doubtful)

    @property
    def values(self) -> str:
        """What the stored numbers are."""
        raw = self.recording.flats is not None or self.recording.darks is not None
        return self.recording.values or ("counts" if raw else "line-integrals")

    def reader(self) -> Reader:
        return Reader(self.recording, self.frames, self.crop, self.values, self.options)

    def require_plausible(self, sinogram: NDArray) -> None:
        """Refuse views, or some rows of them, that are not what they are taken for."""
        if self.recording.values is None and self.values == "line-integrals":
            plausibility.require_line_integrals(sinogram)
        if self.may_be_transposed:
            plausibility.require_views_first(sinogram)

    def oriented(self, views: NDArray) -> NDArray:
        """With their rows and bins counting as a geometry's do."""
        flips = (1, self.recording.upside_down), (2, self.recording.mirrored)
        return np.flip(views, tuple(axis for axis, flip in flips if flip))

    def settle(self, middle: Views, notes: dict[str, str]) -> tuple[Geometry, tuple[tuple[str, str], ...]]:
        """The geometry with the axis and the field that the middle rows show, and all the notes so far."""
        recording, geometry, corrections = self.recording, self.geometry, allowed(self.options.corrections)
        for note in notes.values():
            log.info("%s", note)
        expected = recording.axis == "auto" or (
            recording.axis is None and self.values == "counts" and not recording.source_origin
        )
        how = {
            "expected": expected,
            "required": self.options.axis == "auto",
            "careful": "axis" in corrections,
        }
        found: dict[str, str | None] = {}
        if expected or (recording.axis is None and "axis" in corrections):
            geometry, found["axis"] = place_axis(geometry, middle, self.crop, recording.mirrored, **how)
        if recording.size is None and "field" in corrections:
            geometry, found["field"] = widen_field(geometry, middle)
        return geometry, tuple((name, note) for name, note in (notes | found).items() if note)

    def reference_on(self, geometry: Geometry) -> Any:
        """None unless it has this geometry's image shape."""
        shape = geometry.image_shape
        return (
            self.reference
            if self.reference is not None and self.reference.shape[-len(shape) :] == shape
            else None
        )

    def scan(
        self, sinogram: NDArray, weights: NDArray, geometry: Geometry, notes: tuple[tuple[str, str], ...]
    ) -> Scan:
        """One frame with all the views."""
        return Scan(
            sinogram=_tensor(sinogram).view(geometry.sinogram_shape),
            geometry=geometry,
            ray_weights=None if (weights == 1).all() else _tensor(weights).view(geometry.sinogram_shape),
            unit="pixel" if self.recording.detector_pixel is None else "mm",
            metadata=self.recording.metadata,
            notes=notes,
            phase=self.phase,
        )


def build_scan(layout: Layout) -> Scan:
    """Read it whole."""
    require_room_to_read(sum(layout.views), layout.crop)
    reader = layout.reader()
    sinogram, weights = reader.whole()
    layout.require_plausible(sinogram)
    sinogram, weights = layout.oriented(sinogram), layout.oriented(weights)
    band = middle_band(layout.geometry)
    geometry, notes = layout.settle(
        mean_views(sinogram[:, band], weights[:, band], layout.geometry), reader.notes
    )
    scan = layout.scan(sinogram, weights, geometry, notes)
    del sinogram, weights  # the scan has its own copies, and cutting it makes more
    if (reference := layout.reference_on(geometry)) is not None:
        scan = replace(scan, reference=_tensor(whole(reference)).view(-1, *geometry.image_shape))
    return cut_into_frames(scan, layout.views)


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


def _tensor(array: NDArray) -> torch.Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))


def cut_into_frames(scan: Scan, views: Sequence[int]) -> Scan:
    """Cut one long frame up. Short frames repeat their own views, with weight 0."""
    if len(views) == 1:
        return scan
    counts, places = torch.tensor(views)[:, None], torch.arange(max(views))
    scan = scan.regroup(counts.cumsum(0) - counts + places % counts)
    if min(views) == max(views):
        return replace(scan, view_index=None)
    return scan.reweighted(places < counts)
