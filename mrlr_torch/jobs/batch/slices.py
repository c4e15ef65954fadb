"""Split one parallel-beam scan into a 2D scan for each detector row."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import cast

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.options import AXES, ReadOptions
from mrlr_torch.io.read.crop import choose_crop
from mrlr_torch.io.read.series import read_parts
from mrlr_torch.io.read.stack import ProjectionStack
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.scan import Scan


def slice_readings(source: Path, options: ReadOptions, phases: bool = False) -> list[ReadOptions]:
    """Return options that read one detector row each, all with the middle row's centre of rotation.

    With `phases` the scan has to state each view's phase, since each row would find other phases.
    """
    rows = _rows(source, options)
    middle = replace(options, rows=rows[len(rows) // 2])
    scan = _read(source, middle)
    geometry = scan.geometry
    if not geometry.parallel:
        raise InputError(f"{source.name}: its rays cross the slices, so --slices needs a parallel beam")
    if phases and scan.phase is None:
        raise InputError(
            f"{source.name}: each slice would find a phase of its own; give one with --phase FILE"
        )
    centre = (geometry.bins * options.binning - 1) / 2
    offset = geometry.axis_offset_bins * options.binning
    column = round(centre + offset, 6)
    if _read(source, replace(middle, axis=column)).geometry.axis_offset_bins * offset < 0:  # stored mirrored
        column = round(centre - offset, 6)
    size = geometry.image_shape if "field" in dict(scan.notes) else options.size  # widened for all alike
    return [replace(options, rows=row, axis=column, size=size) for row in rows]


def _rows(source: Path, options: ReadOptions) -> range:
    """Return the detector rows that the options select, from the file's shapes alone."""
    with ExitStack() as files:
        recording = read_parts(source, options, files)[0]
        files.enter_context(reading(source))
        array = recording.pieces[0]
        usual_order = AXES[-len(array.shape) :] if len(array.shape) > 2 else ()
        order = options.axes() or recording.order or usual_order
        if "rows" not in order:
            raise InputError("it has no detector rows for --slices")
        detector = ProjectionStack(array, options.turned(order, recording.axis_direction)).detector_shape
        rows = choose_crop(detector, options.row_range(), 1, volume=True).rows
    return range(rows.start, rows.stop)


def _read(source: Path, options: ReadOptions) -> Scan:
    return cast(Scan, load_scan(source, Settings(options), framed=False))  # an MRI scan refuses `rows`
