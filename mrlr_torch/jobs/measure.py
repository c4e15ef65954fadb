"""`measure` gives the mean of regions against time, with error bars, from a result and its scan."""

import csv
import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import torch

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import open_array
from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import noting_inputs
from mrlr_torch.io.write import SavedResult, open_result
from mrlr_torch.io.write.scan_sample import are_alike, sample_of
from mrlr_torch.jobs.options import options
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.sources import Source, locate
from mrlr_torch.measuring.curves import Curves
from mrlr_torch.measuring.estimate import measure_regions
from mrlr_torch.measuring.evidence import Reconstructed
from mrlr_torch.measuring.regions import Box, Boxes, Following, Labels, Regions
from mrlr_torch.methods.catalogue import CATALOGUE, load_plugins
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.pipeline import stages
from mrlr_torch.pipeline.correcting import correct, measure_extent, overview
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.settings import Framing
from mrlr_torch.pipeline.state import Corrected, Loaded, Run
from mrlr_torch.reports.bands import write_bands
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.store.atomic import atomic_write, check_output, require_apart
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

_EXACT = ("frame", "time", "region")
"""The columns of the table that are not rounded."""

_BOX = re.compile(r"\s*-?\d*\s*:\s*-?\d*\s*(,\s*-?\d*\s*:\s*-?\d*\s*)*")
"""A box as text, such as `10:30,20:40`."""


def measure(
    result: str | Path | Outcome,
    regions: Any,
    *,
    scan: Source | BaseScan | None = None,
    materials: str | Sequence[float] | None = None,
    follow: bool = False,
    output: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Curves:
    """Measure the mean of regions in each frame as `mrlr measure` does, without the prior's bias.

    Args:
        result: An .h5 result, or what `run` has returned.
        regions: A label image of one frame or of all, as an array or a file, in which 0 is no region. Or a
            box, or a list of them: each is text such as "10:30,20:40", or a tuple of slices.
        scan: The X-ray scan that was reconstructed: its file, or the scan in its frames that `run` was given.
            The default is the file that the result names.
        materials: Two attenuations, in the result's unit. The curves then have the fraction of the second.
        follow: Move the regions with the result's displacement. They are then drawn on the state from which
            that counts: the reference scan before the series, or else the first frame.
        output: A .csv file for the table. The figure goes beside it, as a .png.
        overwrite: Replace files that exist.
        progress: Show a progress bar.

    Raises:
        InputError: The scan cannot be found or is another one, or the regions do not fit the frames.

    >>> import mrlr_torch as mrlr
    >>> scan = mrlr.datasets.load("contrast-diffuse,size=32")
    >>> curves = mrlr.measure(mrlr.run(scan), ["4:16,8:24", "16:28,8:24"], scan=scan)
    >>> curves.mean.shape, curves.standard_error.shape
    ((12, 2), (12, 2))
    """
    pair = None if materials is None else _two_materials(materials)
    outputs = [] if output is None else _outputs(Path(output), overwrite)
    with ExitStack() as files, torch.no_grad():
        with noting_inputs() as inputs:
            saved = _opened(result, files)
            chosen = _regions(regions, saved, follow, files)
            path = None if isinstance(result, Outcome) else Path(result)
            loaded = _loaded(saved, _named_scan(saved, path) if scan is None else scan, files)
        require_apart(outputs, with_linked({*inputs, *filter(None, [path])}))
        _require_own_scan(saved, loaded)
        # An image that was fitted to no data, as by FBP, may miss even its own scan by far.
        entry = CATALOGUE.get(saved.settings.get("method", ""))
        vouched = bool(saved.scan_sample) or not (entry and entry.weights)
        if path and not saved.scan_sample:
            log.info("%s keeps no sample of its scan, so a similar scan would pass for it", path.name)
        curves = measure_regions(_corrected(saved, loaded), chosen, vouched, progress)
    of_run = [note for name, note in saved.notes.items() if name == "warning" or name.endswith("?")]
    curves = replace(curves, unit=loaded.scan.unit, materials=pair, doubts=(*of_run, *curves.doubts))
    for doubt in curves.doubts:
        log.warning("%s", doubt)
    if outputs:
        table, figure = outputs
        _write_table(table, curves, overwrite)
        write_bands(figure, curves, overwrite)
        log.info("wrote %s and %s", table, figure)
    return curves


def _two_materials(given: str | Sequence[float]) -> tuple[float, float]:
    try:
        first, second = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        raise InputError(f"the materials must be two attenuations, such as 0,0.03, not {given!r}") from None
    if first == second or not math.isfinite(first - second):
        raise InputError(f"the materials need two different, finite attenuations, not {given!r}")
    return first, second


def _outputs(table: Path, overwrite: bool) -> list[Path]:
    """Return the table and the figure, or refuse them."""
    if table.suffix.lower() != ".csv":
        raise InputError(f"{table}: the name of the table must end in .csv")
    outputs = [table, table.with_suffix(".png")]
    for path in outputs:
        check_output(path, overwrite)
    return outputs


def _opened(result: str | Path | Outcome, files: ExitStack) -> SavedResult:
    load_plugins()
    if isinstance(result, Outcome):
        return SavedResult(
            image=result.image,
            pixel_size=1.0,
            unit="pixel",
            settings=result.record(),
            history={},
            extras=result.fields(),
            versions={},
            notes=result.notes,
        )
    if not isinstance(result, str | PathLike):
        raise InputError(
            f"the result must be an .h5 file or what `run` returned, not {type(result).__name__}"
        )
    if Path(result).suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"{result}: only an .h5 result has all that measuring needs; reconstruct into one")
    return open_result(Path(result), files)


def _regions(given: Any, saved: SavedResult, follow: bool, files: ExitStack) -> Regions:
    """Return the regions that the user's labels or boxes stand for."""
    shape = tuple(saved.image.shape)
    items = given if isinstance(given, list | tuple) and _box(given) is None else [given]
    boxes = list(map(_box, items))
    names = [item for item in items if isinstance(item, str | PathLike)]
    regions: Regions
    if boxes and None not in boxes:
        regions = Boxes(cast(list[Box], boxes), shape)
    elif any(boxes) or len(names) > 1:
        raise InputError("the regions must be one label image, or else boxes such as 10:30,20:40")
    elif names:
        labels = open_array(names[0], "labels", files)
        with reading(Path(names[0])):
            regions = Labels(labels, shape)
    else:
        regions = Labels(given if hasattr(given, "shape") else open_array(given, "labels", files), shape)
    if not follow:
        return regions
    if "displacement" not in saved.extras:
        raise InputError(
            "the result has no displacement for the regions to follow; --method motion gives one"
        )
    return Following(regions, saved.extras["displacement"])


def _box(given: Any) -> Box | None:
    """Return the box that some text or slices stand for, or None if they are no box."""
    if isinstance(given, str) and _BOX.fullmatch(given):
        sides = (side.replace(" ", "").split(":") for side in given.split(","))
        return tuple(slice(*(int(end) if end.strip("-") else None for end in ends)) for ends in sides)
    if isinstance(given, tuple) and given and all(isinstance(side, slice) for side in given):
        return given
    return None


def _named_scan(saved: SavedResult, path: Path | None) -> list[Path]:
    """Return the files that a result names, where they were or else near the result."""
    if path is None or "input" not in saved.settings:
        raise InputError("the result does not name its scan; give the scan that was reconstructed")
    parts = [Path(part) for part in (saved.settings["input"], *saved.settings.get("further inputs", ()))]
    places = [parts, *([folder / part for part in parts] for folder in path.absolute().parents)]
    places.append([path.parent / part.name for part in parts])
    # The result's own folder comes first, since many folders hold a scan of the same name.
    for files in (places[1], places[0], *places[2:]):
        if all(file.exists() for file in files):
            return files
    raise InputError(f"{path.name}: its scan {parts[0]} is not there any more; give it with --scan")


def _reading_of(recorded: Mapping[str, Any], notes: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that read a result's scan into the same frames again, with a cheap method."""
    known = options()
    keys = [key for key in recorded if key in known and known[key].owner in (ReadOptions, Framing)]
    values = {key: recorded[key] for key in (*keys, "corrections", "memory") if key in recorded}
    if values.get("window") == "auto" and (chosen := re.search(r"--window (\d+)", notes.get("window", ""))):
        values["window"] = int(chosen[1])
    return values | {"device": "cpu", "method": "fbp"}


def _loaded(saved: SavedResult, source: Source | BaseScan, files: ExitStack) -> Loaded:
    """Return the scan as the run had it before its corrections. A large one stays in its file."""
    if torch.as_tensor(saved.image[(slice(1),) * len(saved.image.shape)]).is_complex() or (
        isinstance(source, BaseScan) and not isinstance(source, Scan)
    ):
        raise InputError("only the result of an X-ray scan can be measured")
    if isinstance(source, Scan):
        return Loaded(source.to("cpu"), {})
    settings = resolve(None, _reading_of(saved.settings, saved.notes))
    run = Run(*locate(cast(Source, source), settings), files=files)
    return stages.load(run, stages.begin(run))


def _require_own_scan(saved: SavedResult, loaded: Loaded) -> None:
    shape = tuple(saved.image.shape)
    mend = "give the scan that was reconstructed"
    if "input" not in saved.settings:
        mend += ", in the frames that `run` had"
    if loaded.scan.sequence_shape != shape:
        raise InputError(
            f"this scan gives frames of {loaded.scan.sequence_shape}, the result has {shape}; {mend}"
        )
    if saved.scan_sample and not are_alike(saved.scan_sample, sample_of(loaded.scan)):
        raise InputError(f"the result was made from other views than this scan has; {mend}")


def _corrected(saved: SavedResult, loaded: Loaded) -> Reconstructed:
    """Return the result with its scan after the corrections that the run made."""
    store = Store()
    scan: Any = correct(store, loaded, saved.settings.get("corrections", "none"))
    extent = measure_extent(store, scan)
    if loaded.file is None:  # a caller's scan keeps its weights and its phases
        plan = Plan.of_one_piece(scan.sequence_shape, 0)
        scan = overview(Corrected(loaded, scan, extent, plan), torch.device("cpu"))
    backend = "astra" if saved.settings.get("backend") == "astra" else "auto"
    return Reconstructed(saved.image, cast(Scan | FramedViews, scan), extent, backend)


def _write_table(path: Path, curves: Curves, overwrite: bool) -> None:
    rows = curves.rows()
    with atomic_write(path, overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(rows[0])
        for row in rows:
            table.writerow(value if key in _EXACT else f"{value:.7g}" for key, value in row.items())
