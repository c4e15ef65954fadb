"""Join a scan in parts: several files, a folder of them, a subfolder for each step, or NXtomo entries."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import multimode
from typing import Any, cast

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.angles import is_sweep
from mrlr_torch.io.read.containers import folder, hdf5, open_tree, scan_file
from mrlr_torch.io.read.formats import describe, nxtomo
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.members import members, report_listed, report_members, report_repeated, size_of
from mrlr_torch.io.read.numbering import Numbering, describe_gaps, template
from mrlr_torch.io.read.pool import PartPool
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.timing import follow_by_their_clocks
from mrlr_torch.io.read.tree import Pages, Tree, some_names, whole
from mrlr_torch.io.read.unfinished import as_far_as_written
from mrlr_torch.numerics.blocks import Index, Lazy

log = logging.getLogger(__name__)

LENGTH_TOLERANCE = 1e-3
"""The share by which the parts' lengths may differ, since a stage does not report them exactly."""

SAME_PLACE_MM = 0.01
"""How far a stage may move between parts if the pixel size is unknown. Otherwise the limit is a pixel."""

_LENGTHS = ("detector_pixel", "source_origin", "origin_detector", "source_offset", "plane_row", "pixel_size")
"""The fields of a `Recording` in which all parts must agree within `LENGTH_TOLERANCE`."""


def open_file(path: Path, options: ReadOptions, files: ExitStack) -> Tree:
    """Return the tree of a file, or of the one that describes a folder's scan."""
    own_geometry = options.angles is not None and options.source_origin is not None
    return files.enter_context(open_tree(scan_file(path, bare=own_geometry)))


def read_series(
    path: Path, options: ReadOptions, files: ExitStack, tree: Tree | None = None
) -> list[Recording]:
    """Return the parts of a scan in their order: those at `path`, and the `further_parts`. Most have one.

    `tree` is the content of the file at `path`, if the caller has opened it already.
    """
    pool = PartPool(files)
    parts = _parts_at(path, options, pool, tree)
    for other in options.further_parts:
        parts += _parts_at(other, options, pool)
    if options.further_parts:
        if not follow_by_their_clocks(parts):
            report_listed([path, *options.further_parts])
        if doubt := other_sample(parts):
            log.warning("%s, but they are read as one scan", doubt)
        report_repeated([path, *options.further_parts])
    if is_sweep(options.angles):
        _report_short_parts(parts, options)
    return parts


def read_parts(
    path: Path, options: ReadOptions, files: ExitStack, tree: Tree | None = None
) -> list[Recording]:
    """Return the parts that one file or folder holds, in their order. `tree` is as in `read_series`."""
    return _parts_at(path, options, PartPool(files), tree)


def _parts_at(path: Path, options: ReadOptions, pool: PartPool, tree: Tree | None = None) -> list[Recording]:
    """Return the parts that a file or a folder holds. `tree` is its content, if that stays open."""
    with reading(path):
        if paths := members(path, options):
            parts = _parts_of_folder(path, paths, options, pool)
        else:
            parts = _parts_of_file(path, options, pool, tree)
        if doubt := other_sample(parts):
            names = ", ".join(dict.fromkeys(part.name for part in parts))
            choice = "give the one that is meant" if paths else "choose one with --dataset"
            raise InputError(f"it holds several scans: {names[:200]}. {doubt}; {choice}")
        return parts


def _parts_of_folder(path: Path, paths: list[Path], options: ReadOptions, pool: PartPool) -> list[Recording]:
    """Return the parts in the `paths` of a folder's series, less a last file that is only begun."""
    note_inputs([path])
    report_members(path, paths, options)
    parts = []
    for each in paths:
        try:
            parts += [replace(part, name=each.name) for part in _parts_at(each, options, pool)]
        except InputError as error:
            if each != paths[-1] or size_of(each) >= min(map(size_of, paths[:-1])):
                raise
            log.warning("leaving out the last part, which may still be being written: %s", error)
    return _with_shared_flats(path, parts) if paths[0].is_dir() else parts


def _parts_of_file(path: Path, options: ReadOptions, pool: PartPool, tree: Tree | None) -> list[Recording]:
    """Return the one scan in a file or in a folder of images, or else the file's numbered entries."""

    def opened(entry: str | None, files: ExitStack) -> Recording:
        with reading(path):
            return _describe(open_file(path, options, files), path, entry, options)

    with ExitStack() as files:
        content = open_file(path, options, files) if tree is None else tree
        entries = [] if options.dataset else _numbered_entries(content)
        if not entries:
            recording = _describe(content, path, None, options)
            return [pool.add(recording, files, partial(opened, None)) if tree is None else recording]
    parts = []
    for entry in entries:  # each may link to files of its own
        with ExitStack() as files:
            parts.append(pool.add(opened(entry, files), files, partial(opened, entry)))
    return parts


def _describe(tree: Tree, path: Path, entry: str | None, options: ReadOptions) -> Recording:
    """Return the scan in a file or in one `entry` of it, and say if its views may be incomplete."""
    try:
        recording = _stated(tree, path, entry, options)
    except hdf5.LinksToUnfinished:
        file = cast(h5py.File, tree)
        place = Path(file.filename)
        file.close()
        tree = hdf5.open_beside_writer(place)  # it stays open as long as its datasets are in use
        recording = _stated(tree, path, entry, options)
    if isinstance(images := recording.pieces[0], Pages):
        _report_images(images, path, options)
    return as_far_as_written(recording) if hdf5.is_being_written(tree) else recording


def _stated(tree: Tree, path: Path, entry: str | None, options: ReadOptions) -> Recording:
    if entry is None:
        return replace(describe(tree, options.dataset, options.angles is not None), name=path.name)
    return replace(nxtomo.describe(tree[entry]), name=entry)


def _report_images(images: Pages, path: Path, options: ReadOptions) -> None:
    """Warn of what is doubtful about a folder's files. A gap does no harm if each view's angle is listed."""
    for doubt in images.doubts:
        log.warning("in %s %s", path.name, doubt)
    if images.gaps and is_sweep(options.angles):
        log.warning(
            "in %s %s, but --angles %s spreads the %d views evenly; restore the files, or list the angles",
            *(path.name, images.gaps, options.angles, images.shape[0]),
        )
    elif images.gaps:
        log.info("in %s %s", path.name, images.gaps)


def _report_short_parts(parts: Sequence[Recording], options: ReadOptions) -> None:
    """Warn of parts that are smaller than most, since a range of angles is stretched over each."""
    shapes = [tuple(part.pieces[0].shape) for part in parts]
    usual = max(multimode(shapes))
    short = [part.name for part, shape in zip(parts, shapes, strict=True) if shape < usual]
    if short:
        log.warning(
            "%s has fewer views than the other parts, but --angles %s spreads each part's over the whole "
            "range; if it is incomplete, leave it out or list the angles",
            *(some_names(short), options.angles),
        )


def other_sample(parts: Sequence[Recording]) -> str | None:
    """Return the evidence that the parts are not all of one region of one sample, if there is any."""
    first = parts[0]
    for part in parts[1:]:
        samples = [each.metadata.get("sample", "") for each in (first, part)]
        if all(samples) and len(set(map(template, samples))) > 1:
            return f"{first.name} is of the sample {samples[0]!r} and {part.name} of {samples[1]!r}"
        for stage in first.position.keys() & part.position.keys():
            moved = abs(part.position[stage] - first.position[stage])
            if moved > (first.detector_pixel or SAME_PLACE_MM):
                return f"{stage} has moved by {moved:.3g} mm from {first.name} to {part.name}"
    return None


def with_earlier_flats(parts: Sequence[Recording]) -> list[Recording]:
    """Give each part without flats or darks those of the last part that had some, or else the next."""
    parts = list(parts)
    for role in "flats", "darks":
        last: Any = next((getattr(part, role) for part in parts if getattr(part, role) is not None), None)
        lacking = {n for n, part in enumerate(parts) if getattr(part, role) is None and last is not None}
        for n, part in enumerate(parts):
            if n not in lacking:
                last = getattr(part, role)
            elif part.values in (None, "counts") and len({each.pieces[0].dtype.kind for each in parts}) == 1:
                parts[n] = replace(part, **{role: last})
            else:
                raise InputError(
                    f"{part.name} has no {role} and other values than the rest, so they are no series"
                )
        if lacking:
            log.info(
                "%d of the %d parts have no %s, and take those before them", len(lacking), len(parts), role
            )
    return parts


def joined(parts: Sequence[Recording], counts: Sequence[int]) -> Recording:
    """Return one recording of a series, whose parts have `counts` views.

    The angles, times and flats are not joined, and have to be taken from each part.
    """
    first, *others = parts
    if not others:
        return first
    for part in others:
        _require_alike(first, part)

    def concatenated(name: str, default: Any = None) -> NDArray | None:
        """Join a field of all parts. One that lacks it gets `default` for each view, or else all lose it."""
        arrays = [getattr(part, name) for part in parts]
        missing = [array is None for array in arrays]
        if all(missing) or (default is None and any(missing)):
            return None
        shape = np.shape(default)
        filled = []
        for array, views in zip(arrays, counts, strict=True):
            filled.append(
                np.full((views, *shape), default) if array is None else np.reshape(array, (-1, *shape))
            )
        return np.concatenate(filled)

    axes = [part.axis for part in parts]
    return replace(
        first,
        pieces=[piece for part in parts for piece in part.pieces],
        views_per_frame=None,
        projected=concatenated("projected", True),
        phase=_joined_phase(parts),
        shifts=concatenated("shifts", (0.0, 0.0)),
        axis=first.axis if len(set(axes)) == 1 else "auto",
        readings=[
            _joined_reading(readings) for readings in zip(*(part.readings for part in parts), strict=True)
        ],
        vectors=first.vectors and first.vectors.joined(*(part.vectors for part in others)),  # type: ignore[arg-type]
        reference=None,
        movie=None,
        **_joined_frames(parts, counts),
        signal=concatenated("signal"),
        metadata={**first.metadata, "parts": f"{len(parts)}, from {first.name} to {parts[-1].name}"},
    )


def _joined_phase(parts: Sequence[Recording]) -> Lazy | None:
    """Return the parts' phases as one list, if all have some. They stay in their files, and may not fit."""
    if any(part.phase is None for part in parts):
        return None
    size = sum(math.prod(part.phase.shape) for part in parts)

    def fetch(index: Index) -> NDArray:
        return np.concatenate([whole(part.phase).ravel() for part in parts])[index]

    return Lazy((size,), parts[0].phase.dtype, fetch)


def _joined_frames(parts: Sequence[Recording], counts: Sequence[int]) -> dict[str, Any]:
    """Return the `frame_views` and the `phase_frames` of a series, whose parts have `counts` views."""
    tables = [part.frame_views for part in parts if part.frame_views is not None]
    phase_frames = {part.phase_frames for part in parts}
    if len(phase_frames) > 1 or 0 < len(tables) < len(parts):
        log.warning("its parts sort their views into frames in different ways, so those frames are ignored")
        return {"frame_views": None, "phase_frames": None}
    if not tables:
        return {"frame_views": None}
    width = max(table.shape[1] for table in tables)
    shifted = []
    for n, table in enumerate(tables):
        if table.max() >= counts[n]:
            raise InputError(f"frame_views has the view {table.max()}, but {parts[n].name} has {counts[n]}")
        padded = np.pad(table, [(0, 0), (0, width - table.shape[1])], constant_values=-1)
        shifted.append(np.where(padded < 0, -1, padded + sum(counts[:n])))
    return {"frame_views": np.concatenate(shifted)}


def _numbered_entries(tree: Tree) -> list[str]:
    """Return the NXtomo entries of a file in their order, if they are a series by their names."""
    names = [name for name in tree if nxtomo.recognises(tree.get(name))]
    if len(names) < 2 or len(set(map(template, names))) > 1:
        return []
    numbering = Numbering.of(names)
    ordered = [names[place] for place in numbering.order]
    if numbering.doubt:
        log.warning("the entries are read in the order %s: %s", some_names(ordered), numbering.doubt)
    if numbering.gaps:
        log.warning("among the entries %s; is the file complete?", describe_gaps(numbering.gaps, names))
    odd = [name for name in tree if template(name) == template(names[0]) and name not in names]
    if odd:
        log.warning("leaving out %s, which has no NXtomo scan or links to a missing file", some_names(odd))
    return ordered


def _with_shared_flats(path: Path, parts: list[Recording]) -> list[Recording]:
    """Give the flats and darks that lie beside the subfolders to each part that has none of its own."""
    shared = folder.calibration_in(path)

    def completed(part: Recording) -> Recording:
        lacking: dict[str, Any] = {role: shared[role] for role in shared if getattr(part, role) is None}
        return replace(part, **lacking)

    return list(map(completed, parts))


def _require_alike(first: Recording, part: Recording) -> None:
    """Refuse a part whose geometry or kind of values is not that of the first."""

    def stated(recording: Recording) -> dict[str, Any]:
        names = "values", "order", "mirrored", "upside_down", "size", "curved", "unit"
        facts = {name: getattr(recording, name) for name in names}
        orbit = []
        for each in recording.readings:  # every part has its own travel, but all or none have one
            setup = {name: value for name, value in each.setup.items() if name != "travel"}
            orbit.append((setup, "travel" in each.setup, each.sense))
        return facts | {"orbit": repr(orbit), "vectors": bool(recording.vectors)}

    for name in _LENGTHS:
        ours = getattr(first, name)
        theirs = getattr(part, name)
        if ours != theirs and (None in (ours, theirs) or not np.isclose(ours, theirs, LENGTH_TOLERANCE)):
            raise InputError(
                f"its parts differ in {name}: {first.name} has {ours}, and {part.name} has {theirs}"
            )
    for (name, ours), theirs in zip(stated(first).items(), stated(part).values(), strict=True):
        if ours != theirs:
            raise InputError(f"its parts differ in their {name}: {first.name} is not like {part.name}")


def _joined_reading(readings: Sequence[Reading]) -> Reading:
    """Return one reading from the corresponding one of each part, with the sample's travel through all."""
    if readings[0].setup.get("travel") is None:
        return readings[0]
    travel = np.concatenate([reading.setup["travel"] for reading in readings])
    return readings[0]._replace(setup={**readings[0].setup, "travel": travel})
