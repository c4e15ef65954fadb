"""Gather from a file and the user's options all that is known of a scan before its measurements are read."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading, require_count
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.io.options import AXES, TILTS, ReadOptions, exchanges_rows_and_bins
from mrlr_torch.io.read import beam, exposure, series
from mrlr_torch.io.read.angles import Sweep, angle_of_each_view, read_angles, to_radians
from mrlr_torch.io.read.containers import open_array
from mrlr_torch.io.read.crop import Crop, choose_crop
from mrlr_torch.io.read.mri import build_mri_scan, is_mri
from mrlr_torch.io.read.phase import read_phase
from mrlr_torch.io.read.recording import Reading, Recording, of_projections, on_one_clock
from mrlr_torch.io.read.stack import ProjectionStack
from mrlr_torch.io.read.timing import read_timing
from mrlr_torch.io.read.tree import Pages, whole
from mrlr_torch.io.read.vectors import on_detector
from mrlr_torch.io.read.view_shifts import read_view_shifts
from mrlr_torch.limits import WRONG_SHAPE, require_within
from mrlr_torch.numerics.blocks import Lazy, fetch
from mrlr_torch.scan import MRIScan
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.movie import Movie, States
from mrlr_torch.scan.timing import Timing

log = logging.getLogger(__name__)


class Part(NamedTuple):
    """One part of a series, such as a file, with its own flats, darks and weights.

    Attributes:
        recording: What the part's file says, with the user's options applied.
        stacks: Its arrays of measurements.
        views: The numbers of its views within the whole series.
    """

    recording: Recording
    stacks: list[ProjectionStack]
    views: range


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of an X-ray scan before its measurements are read.

    Attributes:
        path: The scan's first file.
        recording: What the files say of the whole scan, with the user's options applied.
        options: The user's options.
        parts: The parts of a series. Most scans have one.
        angles_rad: The angles of all the stored views.
        kept: The numbers of the stored views that are read.
        views: The number of kept views in each frame.
        frames: The frames that the file sorts its views into, if it has a table of them.
        crop: The part of the detector that is read.
        geometry: One frame with all the kept views. An axis that is not found yet faces the middle column.
        phase: Each kept view's phase in a periodic motion, if that is known.
        timing: The kept views' times and signal, if those are known.
        reference: The ground truth of each frame, still in its file, unless options change grid or frames.
        movie: The true object throughout the scan, on the same condition.
        may_be_transposed: Whether nothing that was stated tells the axis of views from that of bins.
    """

    path: Path
    recording: Recording
    options: ReadOptions
    parts: list[Part]
    angles_rad: NDArray
    kept: range
    views: list[int]
    frames: Frames | None
    crop: Crop
    geometry: Geometry
    phase: NDArray | None
    timing: Timing | None
    reference: Any
    movie: Any
    may_be_transposed: bool

    @staticmethod
    def of(path: Path, stated: Sequence[Recording], options: ReadOptions, files: ExitStack) -> "Layout":
        """Apply the options to the recordings that the parts of a scan have `stated`."""
        replaced = _replaced_fields(options, files)
        recordings = series.with_earlier_flats([_override(part, options, replaced) for part in stated])
        with_own_angles = recordings if options.angles is None else recordings[:1]
        listed = [_angles(part, options) for part in with_own_angles]
        parts = _parts(recordings, options, [angles for angles, _ in listed])
        views_per_part = [len(part.views) for part in parts]
        recording = series.joined(recordings, views_per_part)
        if options.exposure is None:
            recording = replace(recording, exposure=exposure.of_series([part.exposure for part in stated]))
        frame_sizes = options.frame_sizes() or [n for part in parts for n in _stored_frames(part)]
        views = _views_per_frame(frame_sizes, views_per_part)
        detector = parts[0].stacks[0].detector_shape
        bins = detector[1]

        if recording.vectors and options.angles is None:
            recording = on_detector(recording, views, detector)
            radians = np.ravel(recording.vectors.angles_rad if recording.vectors else recording.angles)  # type: ignore[arg-type]
        else:
            frames = [views] if len(listed) == 1 else list(map(_stored_frames, parts))
            radians = _radians(listed, frames, recording, bins, options.angle_unit)
        recording = _with_stage(_with_beam(recording, options), options, sum(views), detector)
        phase = read_phase(options.phase, recording, views)
        crop = _crop(recording, options, radians, detector)
        geometry = beam.make_geometry(recording, recording.readings[0], radians, detector, crop)
        beam.warn_of_approximations(recording, detector[0], crop)
        timing = read_timing(options, on_one_clock(recordings), views_per_part, views, recording.signal)

        kept = range(sum(views))[options.view_range()]
        if not kept:
            raise InputError(f"--views {options.views} is beyond the scan, which has {sum(views)}")
        frame_bounds = np.cumsum([0, *views]).clip(kept.start, kept.stop)
        reframed = options.views or options.views_per_frame
        same_grid = recording.pixel_size == stated[0].pixel_size and options.centre is None
        truth_fits = same_grid and not options.views
        if options.views_per_frame and (recording.frame_views is not None or recording.phase_frames):
            truth_fits = False  # the reference is for the frames of the file's table
        angles_fit_bins_too = isinstance(listed[0][0], Sweep) or views == [bins]
        return Layout(
            path=path,
            recording=recording,
            options=options,
            parts=parts,
            angles_rad=radians,
            kept=kept,
            views=[int(n) for n in np.diff(frame_bounds) if n],
            frames=None if reframed else _stated_frames(recording, sum(views), phase),
            crop=crop,
            geometry=_of_views(geometry, kept),
            phase=None if phase is None else phase[kept],
            timing=timing and timing.of(kept),
            reference=recording.reference if truth_fits else None,
            movie=recording.movie if truth_fits else None,
            may_be_transposed=options.order is None and recording.order is None and angles_fit_bins_too,
        )

    @cached_property
    def stacks(self) -> list[ProjectionStack]:
        return [stack for part in self.parts for stack in part.stacks]

    def parameters(self, names: Sequence[str], reading: int = 0) -> dict[str, float]:
        """Return the named parameters of the geometry, as stated or by default, under one `reading`."""
        rows, bins = self.stacks[0].detector_shape
        recording = self.recording
        known = {"axis": (bins - 1) / 2, "plane_row": (rows - 1) / 2, **recording.readings[reading].setup}
        known |= {name: value for name, value in vars(recording).items() if isinstance(value, int | float)}
        return {name: float(known.get(name, 0)) for name in names}

    def geometry_with(self, changes: Mapping[str, Any]) -> Geometry:
        """Return the geometry with other parameters, on the same image grid.

        `changes` has values by the names of `parameters`. Its key "reading" chooses among the readings.
        """
        reading = self.recording.readings[changes.get("reading", 0)]
        own = {name: value for name, value in changes.items() if hasattr(self.recording, name)}
        others = {name: value for name, value in changes.items() if name not in (*own, "reading")}
        reading = reading._replace(setup={**reading.setup, **others})
        own |= {"size": self.geometry.image_shape, "pixel_size": self.geometry.pixel_size}
        detector = self.stacks[0].detector_shape
        g = beam.make_geometry(replace(self.recording, **own), reading, self.angles_rad, detector, self.crop)
        return _of_views(g, self.kept)

    @property
    def values(self) -> str:
        """What the stored numbers are: "counts", "transmission" or "line-integrals"."""
        raw = self.recording.flats is not None or self.recording.darks is not None
        return self.recording.values or ("counts" if raw else "line-integrals")

    @property
    def may_be_sideways(self) -> bool:
        """Whether neither the file nor the user says which way the rotation axis runs in the images."""
        recording = self.recording
        if self.options.order or self.options.axis_direction or recording.vectors:
            return False
        are_bare_images = recording.angles is None and recording.axis_direction == "vertical"
        return are_bare_images or recording.axis_direction is None

    def oriented(self, views: NDArray) -> NDArray:
        """Return the images with their rows and bins counting as a geometry's do."""
        flips = (1, self.recording.upside_down), (2, self.recording.mirrored)
        return np.flip(views, tuple(axis for axis, flip in flips if flip))

    def stored_column(self, column: float) -> float:
        """Return a column of the geometry as the file counts it."""
        column = self.geometry.bins - 1 - column if self.recording.mirrored else column
        return (column + 0.5) * self.crop.binning - 0.5

    def reference_on(self, shape: tuple[int, ...]) -> Any:
        """Return the ground truth as `(frames, *shape)`, still in its file, if its images have this shape."""
        stored = self.reference
        if stored is None or stored.shape[-len(shape) :] != shape:
            return None
        if len(stored.shape) == len(shape) + 1:
            return stored
        frames = (math.prod(stored.shape[: -len(shape)]), *shape)
        if len(stored.shape) == len(shape):
            return Lazy(frames, stored.dtype, lambda index: fetch(stored, *index[1:])[None])
        return whole(stored).reshape(frames)

    def movie_on(self, shape: tuple[int, ...]) -> Movie | None:
        """Return the true object throughout the scan, if the file has it in images of this shape."""
        if self.movie is None or self.movie.shape[1:] != shape:
            return None
        return States(whole(self.movie), len(self.kept))

    @property
    def unit(self) -> str:
        """The unit of the geometry's lengths."""
        if self.recording.unit and self.options.detector_pixel is None:
            return self.recording.unit
        return "pixel" if self.recording.detector_pixel is None else "mm"


def _stated_frames(recording: Recording, views: int, phase: NDArray | None) -> Frames | None:
    """Return the frames that a file states by a table of views or by a number of phases."""
    if recording.phase_frames:
        if phase is None:
            raise InputError("it has phase_frames, but not the phase of each view")
        count = require_count("phase_frames", recording.phase_frames, 2)
        return Frames.phases(np.arange(views), phase, count)
    if recording.frame_views is None:
        return None
    if (last := recording.frame_views.max()) >= views:
        raise InputError(f"frame_views has the view {last}, but the {views} views count from 0")
    return Frames.of_table(recording.frame_views)


def open_scan(path: Path, options: ReadOptions, files: ExitStack) -> Layout | MRIScan:
    """Return an X-ray scan that can be read until `files` is closed, or an MRI scan."""
    with reading(path):
        tree = None if series.members(path, options) else series.open_file(path, options, files)
        if tree is not None and is_mri(tree, options):
            return build_mri_scan(tree, options, files)
    parts = series.read_series(path, options, files, tree)
    with reading(path):
        return Layout.of(path, parts, options, files)


def _crop(recording: Recording, options: ReadOptions, radians: NDArray, detector: tuple[int, int]) -> Crop:
    """Return the part of the detector to read. A scan whose rows see changing slices is always a volume."""
    needs_volume = beam.leaves_its_slice(recording, radians)
    is_one_slice = detector[0] == 1 and (recording.size or ())[:-2] == (1,)  # a volume, and no 2D image
    rows = slice(0, None) if (needs_volume or is_one_slice) and options.rows is None else options.row_range()
    crop = choose_crop(detector, rows, options.binning, recording.volume, recording.plane_row)
    if needs_volume and not crop.volume:
        raise InputError("its rows see other slices from view to view, so one is no 2D scan; give --rows A:B")
    travel = 0 if recording.vectors else beam.rows_travelled(recording, radians)
    return crop.widened(travel, detector[0])


def _of_views(g: Geometry, kept: range) -> Geometry:
    return g if len(kept) == g.views else g.take(np.array(kept))


def _replaced_fields(options: ReadOptions, files: ExitStack) -> dict[str, Any]:
    """Return the fields of a `Recording` that the options replace, apart from those of the beam."""
    if options.coil_maps is not None:
        raise InputError("this is an X-ray scan, to which coil_maps does not apply")
    given = {"size": options.image_shape(), "pixel_size": options.pixel_size, "values": options.values}
    for name in ("flats", "darks", "ray_weights"):
        if (source := getattr(options, name)) is not None:
            given[name] = open_array(source, name, files)
    given = {name: value for name, value in given.items() if value is not None}
    if options.views_per_frame is not None:
        given["views_per_frame"] = None
    if options.flats is not None:
        given["flat_places"] = None
    return given


def _override(stated: Recording, options: ReadOptions, given: dict[str, Any]) -> Recording:
    """Return the recording with what is `given`, and with its image grid binned."""
    binned: dict[str, Any] = {
        "size": stated.size and tuple(math.ceil(n / options.binning) for n in stated.size),
        "pixel_size": stated.pixel_size and stated.pixel_size * options.binning,
    }
    return replace(_with_users_direction(stated, options), **binned | given)


def _with_users_direction(stated: Recording, options: ReadOptions) -> Recording:
    """Return the recording without its flips and its roll, if the user denies that its axis is horizontal."""
    if stated.axis_direction != "horizontal":
        return stated
    order = options.axes() or stated.order or AXES
    if exchanges_rows_and_bins(options.turned(order, stated.axis_direction)):
        return stated
    log.warning("the file has the axis horizontal, but it is taken as upright, as the options say")
    return replace(stated, mirrored=False, upside_down=False, readings=[Reading()], axis=None, plane_row=None)


def _with_beam(stated: Recording, options: ReadOptions) -> Recording:
    """Return the recording with the options that place the source, the axis and the detector."""
    placing = ("source_origin", "origin_detector", "plane_row")
    names = (*placing, "axis", "angles", "detector_pixel", *TILTS, "rise")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if stated.vectors and given:
        flag = next(iter(given)).replace("_", "-")
        raise InputError(
            f"its vectors state the whole geometry, so --{flag} does not apply; change those instead"
        )
    if stated.lacking:
        needed, reason = stated.lacking
        if needed not in given:
            raise InputError(f"{reason}; give --{needed.replace('_', '-')}")
    changes: dict[str, Any] = {name: given[name] for name in placing if name in given}
    if edges := options.pixel_edges():
        changes["detector_pixel"] = edges[0]
    if options.axis is not None:
        changes["axis"] = "auto" if options.axis == "auto" else options.axis_column()
        changes["source_offset"] = 0.0
    return replace(stated, **changes, readings=_readings(stated, options))


def _with_stage(stated: Recording, options: ReadOptions, views: int, detector: tuple[int, int]) -> Recording:
    """Return the recording with the exposure and the view shifts that the options give."""
    if options.exposure is not None:
        stated = replace(stated, exposure=options.exposure)
    elif stated.exposure:
        log.info("each view is exposed over %.2g of its step; --exposure 0 ignores that", stated.exposure)
    if options.view_shifts is None:
        return stated
    view_shifts = read_view_shifts(options.view_shifts, views, detector, stated.projected)
    return replace(stated, view_shifts=view_shifts, shifts=None)


def _readings(stated: Recording, options: ReadOptions) -> list[Reading]:
    """Return the file's readings with the options applied. Of those that become equal, the first is kept."""
    setup = {name: getattr(options, name) for name in (*TILTS, "rise") if getattr(options, name) is not None}
    if options.rise is not None:
        setup["travel"] = None
    if edges := options.pixel_edges():
        setup["aspect"] = edges[-1] / edges[0]
    if options.centre is not None:
        setup["centre"] = options.image_centre()
    if options.detector:
        setup["curved"] = options.detector == "curved"
    elif stated.curved:
        setup["curved"] = True
    distinct: dict[str, Reading] = {}
    for each in stated.readings:
        sense = each.sense if options.angles is None else 1
        applied = Reading({**each.setup, **setup}, sense, each.note)
        distinct.setdefault(repr((sense, Setup(**applied.setup).departures())), applied)
    return list(distinct.values())


def _angles(recording: Recording, options: ReadOptions) -> tuple[NDArray | Sweep, str | None]:
    """Return the angles that the options give, or else the file's, and any unit that is stated for them."""
    shape = recording.pieces[0].shape
    if options.angles is not None:
        images = 0 if recording.projected is None else recording.projected.size
        return read_angles(options.angles, {*shape, math.prod(shape[:2]), images})
    if recording.vectors:
        return recording.vectors.angles_rad, "rad"
    if recording.angles is None:
        raise InputError(
            f"it holds an array of shape {shape} but no angles, so it is not a scan by itself; "
            "if the array is a sinogram and not an image, give --angles FILE or --angles START:STOP"
        )
    return recording.angles, recording.angle_unit


def _radians(
    listed: list[tuple[NDArray | Sweep, str | None]],
    frames: list[list[int]],
    recording: Recording,
    bins: int,
    given_unit: str | None,
) -> NDArray:
    """Return each view's angle in radians.

    `listed` has lists of angles with their units. For each list, `frames` has the number of views in each
    of the frames that it covers.
    """
    parts = []
    for (angles, unit), own in zip(listed, frames, strict=True):
        angles = angles if isinstance(angles, Sweep) else of_projections(angles, recording.projected)
        parts.append(to_radians(angle_of_each_view(angles, own, bins), unit, given_unit))
    return np.concatenate(parts)


def _parts(recordings: list[Recording], options: ReadOptions, angles: list[NDArray | Sweep]) -> list[Part]:
    """Return the parts of a series. `angles` has a list for each part, or one list that serves all."""
    parts: list[Part] = []
    for recording, own in zip(recordings, cycle(angles)):
        stored_order = options.axes() or recording.order or _guess_order(recording.pieces[0], own)
        order = options.turned(stored_order, recording.axis_direction)
        stacks = [ProjectionStack(piece, order) for piece in recording.pieces]
        first = parts[-1].views.stop if parts else 0
        parts.append(Part(recording, stacks, range(first, first + sum(stack.count for stack in stacks))))
    stacks = [stack for part in parts for stack in part.stacks]
    shapes = {stack.detector_shape for stack in stacks}
    if len(shapes) > 1:
        what = "parts" if len(parts) > 1 else "frames"
        raise InputError(f"its {what} differ in (rows, bins): {sorted(shapes)}")
    require_within("frames", sum(stack.length("frames") for stack in stacks), WRONG_SHAPE)
    require_within("views", parts[-1].views.stop, WRONG_SHAPE)
    return parts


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


def _stored_frames(part: Part) -> list[int]:
    """Return the number of views in each frame of a part, as its file has them."""
    sizes = np.array([(stack.length("views"), stack.length("frames")) for stack in part.stacks])
    views = part.recording.views_per_frame or np.repeat(sizes[:, 0], sizes[:, 1]).tolist()
    return _views_per_frame(views, [len(part.views)])


def _views_per_frame(views: Sequence[int], stored: Sequence[int]) -> list[int]:
    if sum(views) != sum(stored):
        raise InputError(f"views_per_frame adds up to {sum(views)}, but there are {sum(stored)} views")
    return list(views)
