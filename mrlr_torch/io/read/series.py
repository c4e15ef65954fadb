"""Join a scan in parts: several files, a folder of them, a subfolder for each step, or NXtomo entries."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import WHOLE_SCANS, folder, header, open_tree, scan_file
from mrlr_torch.io.read.formats import describe, nxtomo
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.tree import Tree

log = logging.getLogger(__name__)

SUFFIXES = (".nx", ".nxs", ".h5", ".hdf5", ".hdf", ".txrm", ".npz", ".npy", ".mat", ".mrc", ".st")
"""The suffixes of files that may be parts of a series."""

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


def members(path: Path, options: ReadOptions) -> list[Path]:
    """Return the parts of a series in a folder: the entries whose names differ only in their numbers.

    The list is empty if `path` is a file, or a folder that holds one scan.
    """
    entries = folder.entries(path) if path.is_dir() else []
    has_projections = any(
        folder.is_tiff(entry) and not folder.is_calibration(entry.stem) for entry in entries
    )
    if has_projections or header.settings_files(entries):
        return []
    groups = defaultdict(list)
    for entry in entries:
        if entry.is_dir() and (options.dataset or folder.is_calibration(entry.name)):
            continue
        if re.search(r"\d", entry.stem) and (entry.is_dir() or entry.suffix.lower() in SUFFIXES):
            groups[entry.is_file(), _without_numbers(entry.name)].append(entry)
    several = {key: paths for key, paths in groups.items() if len(paths) > 1}
    if any(entry.suffix.lower() in WHOLE_SCANS for entry in entries):  # they may link to the other files
        several = {key: paths for key, paths in several.items() if key[1].endswith(WHOLE_SCANS)}
    if len(several) > 1:
        names = ", ".join(f"{paths[0].name}…" for paths in several.values())
        raise InputError(f"the folder holds several series: {names}; list the files of one")
    return next(iter(several.values()), [])


def read_parts(
    path: Path, options: ReadOptions, files: ExitStack, tree: Tree | None = None
) -> list[Recording]:
    """Return the parts that a file or a folder holds, in their order. Most hold one.

    `tree` is the file's content, if the caller has opened it already.
    """
    with reading(path):
        if paths := members(path, options):
            note_inputs([path])
            named = [(each.name, part) for each in paths for part in read_parts(each, options, files)]
            named = _with_shared_flats(path, named) if paths[0].is_dir() else named
        else:
            tree = open_file(path, options, files) if tree is None else tree
            names = [] if options.dataset else _numbered_entries(tree)
            named = [(name, nxtomo.describe(tree[name])) for name in names]
            if not named:
                return [replace(describe(tree, options.dataset, options.angles is not None), name=path.name)]
        parts = [replace(part, name=name) for name, part in named]
        if doubt := other_sample(parts):
            choice = "give the one that is meant" if paths else "choose one with --dataset"
            raise InputError(f"it holds several scans: {', '.join(dict(named))[:200]}. {doubt}; {choice}")
        return parts


def other_sample(parts: Sequence[Recording]) -> str | None:
    """Return the evidence that the parts are not all of one region of one sample, if there is any."""
    first = parts[0]
    for part in parts[1:]:
        samples = [each.metadata.get("sample", "") for each in (first, part)]
        if all(samples) and len(set(map(_without_numbers, samples))) > 1:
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
        phase=concatenated("phase"),
        shifts=concatenated("shifts", (0.0, 0.0)),
        axis=first.axis if len(set(axes)) == 1 else "auto",
        readings=[
            _joined_reading(readings) for readings in zip(*(part.readings for part in parts), strict=True)
        ],
        vectors=first.vectors and first.vectors.joined(*(part.vectors for part in others)),  # type: ignore[arg-type]
        reference=None,
        movie=None,
        frame_views=None,
        phase_frames=None,
        signal=concatenated("signal"),
        metadata={**first.metadata, "parts": f"{len(parts)}, from {first.name} to {parts[-1].name}"},
    )


def _numbered_entries(tree: Tree) -> list[str]:
    """Return the NXtomo entries of a file in their order, if they are a series by their names."""
    names = [name for name in tree if nxtomo.recognises(tree.get(name))]
    alike = len(names) > 1 and len(set(map(_without_numbers, names))) == 1
    if not alike:
        return []
    return sorted(names, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])


def _with_shared_flats(path: Path, named: list[tuple[str, Recording]]) -> list[tuple[str, Recording]]:
    """Give the flats and darks that lie beside the subfolders to each part that has none of its own."""
    shared = folder.calibration_in(path)

    def completed(part: Recording) -> Recording:
        lacking: dict[str, Any] = {role: shared[role] for role in shared if getattr(part, role) is None}
        return replace(part, **lacking)

    return [(name, completed(part)) for name, part in named]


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


def _without_numbers(name: str) -> str:
    return re.sub(r"\d+", "0", name.lower())
