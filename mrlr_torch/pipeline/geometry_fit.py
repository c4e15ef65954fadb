"""The stage that settles, from the views, what a file leaves open of its geometry."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from mrlr_torch.corrections.alignment import fit_view_shifts
from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.centring import Regridding, place_axis, widen_field
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.consistency import BETTER_GEOMETRY
from mrlr_torch.corrections.fitting import best_of, fit_geometry
from mrlr_torch.corrections.geometry_checks import true_turn
from mrlr_torch.corrections.jitter import Jitter
from mrlr_torch.corrections.speed import Speed
from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.angles import is_sweep
from mrlr_torch.io.read.layout import Layout
from mrlr_torch.pipeline.correcting import estimated
from mrlr_torch.pipeline.state import Loaded, with_note
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import Views
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

CALIBRATED = (
    "axis",
    "detector_yaw",
    "origin_detector",
    "detector_roll",
    "detector_tilt",
    "axis_lean",
    "rise",
    "plane_row",
)
"""The parameters that `--calibrate` can fit, in their order."""

NEED_ROWS = ("detector_roll", "detector_tilt", "axis_lean", "rise", "plane_row")
"""The parameters that only a scan of several rows has."""

NEED_A_SOURCE = ("detector_yaw", "origin_detector", "plane_row")
"""The parameters that only a fan or cone beam has."""

FAINT = ("detector_yaw", "detector_tilt", "origin_detector", "plane_row")
"""The parameters that are fitted last: an image mimics most of them, and coarse pixels hide the rest."""


OF_THE_STAGE: dict[str, tuple[type[Correction], Callable[[Views], Correction]]] = {
    "speed": (Speed, Speed.calibrated),
    "shifts": (Jitter, fit_view_shifts),
}
"""What `--calibrate` fits after the named parameters: the class that holds each estimate, and its fit."""


def fit_open_geometry(store: Store, loaded: Loaded) -> Loaded:
    """Choose among the file's readings, fit what is asked for, and find the centre of rotation.

    The image is widened if the centre lies so far off that the field of view grows.
    """
    if loaded.file is None:
        return loaded
    layout = loaded.file.reader.layout
    scan = cast(FramedViews, loaded.scan)
    recording = layout.recording
    corrections = allowed(layout.options.corrections)
    # Raw counts of a parallel beam come straight from a beamline, which never centres them.
    raw_parallel = layout.values == "counts" and not recording.source_origin and not recording.vectors
    off_centre = recording.axis == "auto" or (recording.axis is None and raw_parallel)
    axis_is_open = off_centre or (recording.axis is None and "axis" in corrections and not recording.vectors)

    changes = {}
    if (
        len(recording.readings) > 1
        or set(layout.options.calibrated()) - OF_THE_STAGE.keys()
        or (off_centre and not layout.geometry.orbit.steady)
    ):
        with reading(layout.path):
            fitted = store.once("geometry", partial(_fit, layout, scan.views, axis_is_open, off_centre))
        changes = fitted["changes"]
        scan = replace(scan, views=replace(scan.views, geometry=layout.geometry_with(changes)))
        for name, note in fitted["notes"].items():
            log.info("%s", note)
            scan = with_note(scan, name, note)

    estimates: dict[str, Callable[[Views], Correction | None]] = {}
    if axis_is_open and scan.views.geometry.orbit.steady and "axis" not in changes:
        estimates["axis"] = partial(
            place_axis,
            stored=layout.stored_column,
            binning=layout.crop.binning,
            expected=off_centre,
            required=layout.options.axis == "auto",
            careful="axis" in corrections,
        )
    if recording.size is None and "field" in corrections:
        estimates["field"] = widen_field
    for name, estimate in estimates.items():
        with reading(layout.path):
            change = estimated(store, name, Regridding, partial(estimate, scan.views))
        if change:
            scan = with_note(replace(scan, views=change.applied_to(scan.views)), name, change.note)

    for name, (kind, fit) in OF_THE_STAGE.items():
        if name in layout.options.calibrated():
            with reading(layout.path):
                change = estimated(store, f"calibrated {name}", kind, partial(fit, scan.views))
            assert change
            log.info("%s", change.note)
            scan = with_note(replace(scan, views=change.applied_to(scan.views)), f"{name} fit", change.note)

    if is_sweep(layout.options.angles):
        doubt = store.once("turn", lambda: {"doubt": true_turn(scan.views)})["doubt"]
        if doubt:
            log.warning("%s", doubt)
        scan = with_note(scan, "angles?", doubt)
    return replace(loaded, scan=scan)


def _fit(layout: Layout, views: Views, axis_is_open: bool, off_centre: bool) -> Record:
    """Return the `changes` to the layout's parameters, and the `notes` that tell of them."""
    readings = layout.recording.readings
    notes = {}
    changes = {"reading": 0}
    if len(readings) > 1:
        builds = [partial(_build, layout, {"reading": n}) for n in range(len(readings))]
        changes["reading"] = best_of(
            views, builds, layout.parameters(["axis"] if axis_is_open else []), BETTER_GEOMETRY
        )
        notes["orbit"] = f"took {readings[changes['reading']].note}, which the views do not contradict"
    g = layout.geometry_with(changes)
    names = _to_calibrate(layout, g.rows is not None, g.parallel)
    if off_centre and not g.orbit.steady and "axis" not in names:
        names.append("axis")
    if not names:
        return {"changes": changes, "notes": notes}

    stated = layout.parameters(names, changes["reading"])
    build = partial(_build, layout, changes)
    plain = {name: stated[name] for name in names if name not in FAINT}
    first = fit_geometry(views, build, plain, {}, slice(-1))
    fit = fit_geometry(views, build, stated, first.values, slice(-1, None))
    moved = {name: round(value, 3) for name, value in fit.values.items() if value != stated[name]}
    errors = {name: f"{estimate.standard_error:.2g}" for name, estimate in fit.estimates.items()}
    kept = [f"{_flag(name)} {stated[name]:g} ± {errors[name]}" for name in names if name not in moved]
    parts = []
    if moved:
        parts.append("fitted the geometry: " + " ".join(f"{_flag(name)} {moved[name]:g}" for name in moved))
        parts.append("with standard errors of " + ", ".join(errors[name] for name in moved))
    if kept:
        parts.append("the views prove no change of " + ", ".join(kept))
    return {"changes": changes | moved, "notes": notes | {"calibration": "; ".join(parts)}}


def _to_calibrate(layout: Layout, volume: bool, parallel: bool) -> list[str]:
    """Return the parameters that `--calibrate` names. "auto" names those that an image can hardly mimic."""
    names = [name for name in layout.options.calibrated() if name not in OF_THE_STAGE]
    if names and layout.recording.vectors:
        raise InputError("its vectors are no circle, so they have no named parameters for --calibrate to fit")
    possible = [
        name
        for name in CALIBRATED
        if (volume or name not in NEED_ROWS) and (not parallel or name not in NEED_A_SOURCE)
    ]
    if unfit := [name for name in names if name not in (*possible, "auto")]:
        need = "--rows A:B" if unfit[0] in NEED_ROWS and not volume else "a fan or cone beam"
        raise InputError(f"{_flag(unfit[0])} cannot be calibrated on this scan; that takes {need}")
    if "origin_detector" in names and not layout.recording.origin_detector:
        raise InputError(
            "--origin-detector cannot be calibrated from 0, which stands for a virtual detector at the axis; "
            "give the real distance roughly, and the detector's own pixel size"
        )
    if "auto" in names:
        names += ["axis", "detector_roll", "axis_lean"]
        if not (parallel or layout.geometry.curved):
            names += ["detector_yaw", "detector_tilt"]
    return [name for name in possible if name in names]


def _build(layout: Layout, changes: dict, values: Any) -> Any:
    return layout.geometry_with({**changes, **values})


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
