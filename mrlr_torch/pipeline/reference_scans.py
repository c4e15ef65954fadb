"""The stages that turn the reference scans before and after a series into images that lie where it does."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.corrections.registration import Pose, find_pose
from mrlr_torch.corrections.truncation import without_outside
from mrlr_torch.errors import InputError, TooLarge, reading
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import depth
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.angles import is_sweep
from mrlr_torch.io.read.layout import Layout, open_scan
from mrlr_torch.io.read.reference_scan import Image, open_image
from mrlr_torch.io.read.series import read_parts
from mrlr_torch.methods import Method
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.reference_scans import edge_heights, typical_edge
from mrlr_torch.numerics.blocks import Sliceable, blocks, evenly, fetch
from mrlr_torch.pipeline.correcting import overview
from mrlr_torch.pipeline.fields import Field, ReferenceFields
from mrlr_torch.pipeline.reference_images import resampled_image
from mrlr_torch.pipeline.settings import Framing, Settings
from mrlr_torch.pipeline.state import Admitted, Corrected, Run, Source, with_note
from mrlr_torch.scan import Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store, vouch_for

log = logging.getLogger(__name__)

END_VIEWS = (8, 64)
"""The least and the most views of the series to which a reference is aligned."""

END_SHARE = 1 / 12
"""A reference is aligned to this share of the series' views, in which the sample changes little."""

DOUBTFUL_MISFIT = 0.1
"""A reference that misses the views at its end of the series by this share gets a warning."""

FOREIGN_MISFIT = 0.4
"""A reference that misses the views at its end of the series by this share is refused."""

MOST_WIDTH_RATIO = 100
"""An image that is this many times wider or narrower than the series has its pixel size in a wrong unit."""

EDGE_SLICES = 16
"""This many pairs of slices of a volume show how high its edges are."""

_OF_THE_SERIES = (
    "angles",
    "angle_unit",
    "exposure",
    "view_shifts",
    "phase",
    "times",
    "signal",
    "views",
    "views_per_frame",
    "dataset",
    "ray_weights",
    "calibrate",
)
"""The options that describe the series' file alone. The others hold for a reference scan too."""


def open_references(admitted: Admitted) -> Admitted:
    """Refuse a reference scan that cannot be read, before the long work. Without a prior none is used."""
    method = admitted.method
    if method.references and not method.entry.weights:
        log.warning("the method %s has no prior, so it does not use the reference scans", method.name)
        return replace(admitted, method=replace(method, before=None, after=None))
    series = admitted.source.scan
    for name, given in method.references.items():
        with ExitStack() as files:
            if image := open_image(given, series.sequence_shape[1:], 0, files):
                _require_similar_width(name, image, series)
            elif not isinstance(given, Scan):
                _require_readable(Path(given), admitted.source, files)
    return admitted


def _pixel_of(image: Image, series: ScanInfo) -> float:
    """Return the pixel size of a reference's image, which is the series' unless it has one in that unit."""
    return image.pixel if image.pixel and image.unit == series.unit else series.pixel_size


def _require_similar_width(name: str, image: Image, series: ScanInfo) -> None:
    width = max(image.values.shape[1:]) * _pixel_of(image, series)
    ratio = width / (max(series.sequence_shape[1:]) * series.pixel_size)
    if not 1 / MOST_WIDTH_RATIO <= ratio <= MOST_WIDTH_RATIO:
        raise InputError(
            f"the image {name} the series is {ratio:.3g} times as wide as a frame; "
            f"is its pixel size of {_pixel_of(image, series):g} {series.unit} in the right unit?"
        )


def _require_readable(path: Path, series: Source, files: ExitStack) -> None:
    try:
        found = open_scan(path, _options(series, path), files)
    except InputError as error:
        mend = "If this reference scan needs flags of its own, reconstruct it first and give the result"
        raise InputError(f"{error}. {mend}") from error
    if not isinstance(found, Layout):
        raise InputError(f"{path.name}: this is no X-ray scan")


def align_references(
    run: Run, admitted: Admitted, series: Corrected, complete: Callable[[Run], Outcome]
) -> tuple[Corrected, ReferenceFields | None]:
    """Return the series with a note on each reference that had to be moved, and the aligned references.

    A reference that is no image yet is reconstructed by a run of its own, which `complete` carries out.
    """
    fields = {}
    edges = []
    for name in admitted.method.references:
        found = run.store.once(name, partial(_aligned, run, admitted, series, name, complete))
        values = found["image"] if "image" in found else run.store.array(name)
        fields[name] = Field(values, series.loaded.scan.pixel_size)
        edges.append(found["edge"])
        if found["note"]:
            note = f"the reference scan {name} the series was {found['note']} to match it"
            log.info("%s", note)
            series = replace(series, scan=with_note(series.scan, name, note))
    return series, ReferenceFields(fields, max(edges)) if fields else None


def _aligned(
    run: Run, admitted: Admitted, series: Corrected, name: str, complete: Callable[[Run], Outcome]
) -> Record:
    """Return the record of the reference "before" or "after". A large one's image goes into the store."""
    loaded = cast(FramedViews, series.loaded.scan)
    g = loaded.geometry
    given = admitted.method.references[name]
    with ExitStack() as files:
        image = open_image(given, g.image_shape, -1 if name == "before" else 0, files)
        if image is None:
            log.info("reconstructing the reference scan %s the series", name)
            try:
                image = Image(complete(_own_run(run, admitted, g, name, files)).image)
            except TooLarge as error:
                mend = "To give it flags of its own, reconstruct it first and give the result"
                raise TooLarge(f"the reference scan {name} the series: {error}. {mend}") from error
        pixel = _pixel_of(image, loaded)
        with reading(Path(given) if isinstance(given, str | Path) else Path(name)):
            pose = _pose(admitted, series, name, image.values, pixel)
            aligned = resampled_image(image.values, pixel, pose, series.plan.shape, g.pixel_size)
            record: Record = {"note": pose.describe(g.pixel_size)}
            array: Any
            if series.plan.in_memory:
                array = record["image"] = fetch(aligned)
            else:
                array = run.store.array(name, aligned.shape)
                for index in blocks(aligned.shape):
                    array[index] = fetch(aligned, *index)
                record["parts"] = vouch_for(array)
    return record | {"edge": _typical_edge_of(array, g)}


def _typical_edge_of(array: Sliceable, g: Geometry) -> float:
    """Return the typical height of the edges in one frame. Of a volume only some slices are read."""
    if g.rows is None:
        return typical_edge(edge_heights(torch.from_numpy(fetch(array, slice(1))[0])))
    pairs = (fetch(array, slice(1), slice(n, n + 2))[0] for n in evenly(g.image_shape[0], EDGE_SLICES))
    return typical_edge(torch.cat([edge_heights(torch.from_numpy(pair))[:1] for pair in pairs]))


def _pose(admitted: Admitted, series: Corrected, name: str, values: Sliceable, pixel: float) -> Pose:
    """Return the pose in which a reference's image best explains the views at its end of the series."""
    scan = cast(Scan, overview(series, admitted.device))
    around = None
    if series.extent and admitted.needs_margin:  # or the border of the reference's image would be an edge
        scan, frames = without_outside(scan, series.extent, admitted.method.backend)
        if frames is not None:
            around = Field(frames[[0 if name == "before" else -1]].numpy(force=True), scan.pixel_size)
    scan = scan.joined()
    count = int(np.clip(END_SHARE * scan.geometry.views, *END_VIEWS))
    numbers = torch.arange(scan.geometry.views)
    views = scan.regroup((numbers[:count] if name == "before" else numbers[-count:].flip(0))[None])

    def on_grid(g: Geometry) -> Tensor:
        image = resampled_image(values, pixel, Pose.none(len(g.image_shape)), g.image_shape, g.pixel_size)
        parts = [fetch(image, *index) for index in blocks(image.shape)]
        known = torch.from_numpy(np.concatenate(parts, len(image.shape) - 3))
        return known.where(known.isfinite(), around.on(g, [0], range(depth(g)))) if around else known

    if series.extent:  # the views show parts of the sample that the reference's image lacks
        log.info(
            "the sample is wider than the image, so the reference scan %s is aligned by its detail", name
        )
    pose = find_pose(on_grid, views, admitted.method.backend, bool(series.extent))
    end = "first" if name == "before" else "last"
    missed = f"{pose.misfit:.0%} of the {end} views"
    fault = f"the reference scan {name} the series misses {missed}, however it is placed"
    if pose.misfit > FOREIGN_MISFIT:
        raise InputError(
            f"{fault}; is it of this sample, with the same pixels and the same sense of rotation?"
        )
    if pose.misfit > DOUBTFUL_MISFIT:
        log.warning("%s; has the sample changed between them?", fault)
    return pose


def _own_run(run: Run, admitted: Admitted, g: Geometry, name: str, files: ExitStack) -> Run:
    """Return the run that reconstructs a reference scan as one frame, on the grid of the series' geometry."""
    of_series = admitted.method
    given = of_series.references[name]
    method = Method(backend=of_series.backend, corrections=of_series.corrections, huber=of_series.huber)
    if isinstance(given, Scan):
        whole = given.joined().to(admitted.device)
        geometry = replace(whole.geometry, image_shape=g.image_shape, pixel_size=g.pixel_size)
        return Run(replace(whole, geometry=geometry), Settings(method=method), progress=run.progress)

    path = Path(given)
    options = replace(_options(admitted.source, path), size=g.image_shape, times="none")
    layout = open_scan(path, options, files)
    assert isinstance(layout, Layout)
    options = replace(options, views_per_frame=[sum(layout.views)])
    if layout.geometry.pixel_size != g.pixel_size:
        options = replace(options, pixel_size=g.pixel_size)
    folder = run.store.folder if run.store.eager else Path(files.enter_context(TemporaryDirectory()))
    assert folder
    store = Store(folder / f"{name} scan")
    files.callback(store.discard)
    resources = replace(run.settings.resources, device=str(admitted.device))
    settings = Settings(options, Framing(), method, resources)
    return Run(path, settings, store, files, workers=run.workers, sharers=run.sharers, progress=run.progress)


def _options(series: Source, path: Path) -> ReadOptions:
    """Return the options for a reference's file: the series', with its scanner where the file is silent."""
    given = series.settings.reading
    blank = ReadOptions()
    options = replace(given, further_parts=(), **{name: getattr(blank, name) for name in _OF_THE_SERIES})
    with ExitStack() as files:
        stated = read_parts(path, options, files)[0]
    changes: dict[str, Any] = {}
    if stated.angles is None and not stated.vectors and is_sweep(given.angles):
        changes |= {"angles": given.angles, "angle_unit": given.angle_unit}
    if stated.flats is not None:
        changes |= {"flats": None, "darks": None}
    if series.reader and not stated.vectors:
        layout = series.reader.layout
        for name in "detector_pixel", "source_origin", "origin_detector":
            if getattr(stated, name) is None and getattr(options, name) is None:
                changes[name] = getattr(layout.recording, name)
        has_rows = layout.stacks[0].length("rows") > 1
        if given.rows is None and has_rows and layout.crop.volume != stated.volume:
            changes["rows"] = ":" if layout.crop.volume else layout.crop.rows.start
    return replace(options, **changes)
