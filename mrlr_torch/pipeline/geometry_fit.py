"""This stage settles, from the views, what a file leaves open of its geometry."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

from mrlr_torch.corrections.centring import Regridding, place_axis, widen_field
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.consistency import BETTER
from mrlr_torch.corrections.fitting import best_of, fit_geometry
from mrlr_torch.corrections.geometry_checks import true_turn
from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.angles import is_sweep
from mrlr_torch.io.read.layout import Layout
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan.views import Views
from mrlr_torch.store.records import Record

log = logging.getLogger(__name__)

FAINT = ("detector_yaw", "detector_tilt", "origin_detector", "plane_row")
"""An image mimics nearly all of these, and coarse pixels outweigh the rest. So they are fitted last."""


def place(run: Run) -> None:
    """Choose among the file's readings, fit what is asked for, find the axis, and widen the image for it."""
    if not run.reader:
        return
    layout = run.reader.layout
    scan = run.loaded
    recording = layout.recording
    corrections = allowed(layout.options.corrections)
    raw_parallel = layout.values == "counts" and not recording.source_origin and not recording.vectors
    expected = recording.axis == "auto" or (recording.axis is None and raw_parallel)
    wanted = expected or (recording.axis is None and "axis" in corrections and not recording.vectors)
    fitted: Record = {"changes": {}}
    if (
        len(recording.readings) > 1
        or layout.options.calibrate
        or (expected and not layout.geometry.orbit.steady)
    ):
        with reading(layout.path):
            fitted = run.store.once("geometry", partial(_fit, layout, scan.views, wanted, expected))
        views = replace(scan.views, geometry=layout.geometry_with(fitted["changes"]))
        scan = replace(scan, views=views, notes=(*scan.notes, *fitted["notes"].items()))
        for note in fitted["notes"].values():
            log.info("%s", note)

    estimates: dict[str, Any] = {}
    if wanted and scan.views.geometry.orbit.steady and "axis" not in fitted["changes"]:
        how: dict[str, Any] = {"required": layout.options.axis == "auto", "careful": "axis" in corrections}
        estimates["axis"] = partial(
            place_axis, stored=layout.stored_column, binning=layout.crop.binning, expected=expected, **how
        )
    if recording.size is None and "field" in corrections:
        estimates["field"] = widen_field
    for name, estimate in estimates.items():
        with reading(layout.path):
            change = run.estimated(name, Regridding, partial(estimate, scan.views))
        if change:
            notes = (*scan.notes, (name, change.note)) if change.note else scan.notes
            scan = replace(scan, views=change.applied_to(scan.views), notes=notes)
    if is_sweep(layout.options.angles) and (
        doubt := run.store.once("turn", lambda: {"doubt": true_turn(scan.views)})["doubt"]
    ):
        log.warning("%s", doubt)
        scan = replace(scan, notes=(*scan.notes, ("angles?", doubt)))
    run.loaded = scan


def _fit(layout: Layout, views: Views, axis_is_open: bool, expected: bool) -> Record:
    """Return the `changes` to the layout's parameters, and the `notes` that tell of them."""
    readings = layout.recording.readings
    notes = {}
    changes = {"reading": 0}
    if len(readings) > 1:
        builds = [partial(_build, layout, {"reading": n}) for n in range(len(readings))]
        changes["reading"] = best_of(views, builds, layout.parameters(["axis"] * axis_is_open), BETTER)
        notes["orbit"] = f"took {readings[changes['reading']].note}, which the views do not contradict"
    g = layout.geometry_with(changes)
    names = _names(layout, g.rows is not None, g.parallel)
    names += ["axis"] * (expected and not g.orbit.steady and "axis" not in names)
    if not names:
        return {"changes": changes, "notes": notes}
    stated = layout.parameters(names, changes["reading"])
    build = partial(_build, layout, changes)
    plain = fit_geometry(
        views, build, {name: stated[name] for name in names if name not in FAINT}, {}, slice(-1)
    )
    fit = fit_geometry(views, build, stated, plain.values, slice(-1, None))
    moved = {name: round(value, 3) for name, value in fit.values.items() if value != stated[name]}
    flags = " ".join(f"{_flag(name)} {value:g}" for name, value in moved.items())
    kept = ", ".join(
        f"{_flag(name)} {stated[name]:g} ± {fit.doubts[name]:.2g}" for name in names if name not in moved
    )
    parts = [f"fitted the geometry: {flags}"] * bool(flags) + [f"the views prove no change of {kept}"] * bool(
        kept
    )
    return {"changes": changes | moved, "notes": notes | {"calibration": "; ".join(parts)}}


def _names(layout: Layout, volume: bool, parallel: bool) -> list[str]:
    """Return the parameters to fit. The usual ones are those that a still image can hardly mimic."""
    if (names := list(layout.options.calibrated())) and layout.recording.vectors:
        raise InputError("its vectors are no circle, so they have no named parameters for --calibrate to fit")
    possible = ["axis", *["detector_yaw", "origin_detector"] * (not parallel)]
    if volume:
        possible += ["detector_roll", "detector_tilt", "axis_lean", "rise", *["plane_row"] * (not parallel)]
    if unfit := [name for name in names if name not in (*possible, "auto")]:
        need = (
            "a fan or cone beam"
            if volume or unfit[0] in ("detector_yaw", "origin_detector")
            else "--rows A:B"
        )
        raise InputError(f"{_flag(unfit[0])} cannot be calibrated on this scan; that takes {need}")
    usual = [
        "axis",
        "detector_roll",
        "axis_lean",
        *["detector_yaw", "detector_tilt"] * (not (parallel or layout.geometry.curved)),
    ]
    return [name for name in possible if name in names or ("auto" in names and name in usual)]


def _build(layout: Layout, changes: dict, values: Any) -> Any:
    return layout.geometry_with({**changes, **values})


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
