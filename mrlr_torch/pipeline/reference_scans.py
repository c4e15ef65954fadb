"""These stages turn the still scans before and after a series into images that lie where it does."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.corrections.registration import Pose, find_pose, placed
from mrlr_torch.errors import InputError, reading
from mrlr_torch.geometry import Geometry
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.angles import is_sweep
from mrlr_torch.io.read.layout import Layout, open_scan
from mrlr_torch.io.read.reference_scan import Image, open_image
from mrlr_torch.io.read.series import read_parts
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.reference_scans import edge_heights, typical_edge
from mrlr_torch.numerics.blocks import blocks, evenly, fetch
from mrlr_torch.pipeline.correcting import overview
from mrlr_torch.pipeline.fields import Field, StillFields
from mrlr_torch.pipeline.settings import Framing, Settings
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import Scan
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store, vouch_for

log = logging.getLogger(__name__)

END_VIEWS = (8, 64)
"""A still is aligned to a number of views that lies within these bounds."""

END_SHARE = 1 / 12
"""A still is aligned to this share of the views, in which the sample changes little."""

DOUBTFUL = 0.1
"""A still that misses the views at its end by this share gets a warning."""

FOREIGN = 0.4
"""A still that misses the views at its end by this share is refused."""

SLICES = 16
"""This many pairs of slices of a volume show how high its edges are."""

_OF_THE_SERIES = (
    "angles",
    "angle_unit",
    "phase",
    "times",
    "signal",
    "views",
    "views_per_frame",
    "dataset",
    "ray_weights",
    "calibrate",
)
"""These options describe the series' file alone. The others describe the instrument, and hold for a still."""

Stages = Callable[[], Sequence[Callable[[Run], None]]]


def open_stills(run: Run) -> None:
    """Refuse a still scan that cannot be read, before the long work."""
    if run.method.stills and not CATALOGUE[run.method.name].weights:
        log.warning("the method %s has no prior, so it does not use the still scans", run.method.name)
        run.method = replace(run.method, before=None, after=None)
    for source in run.method.stills.values():
        with ExitStack() as files:
            if open_image(source, run.loaded.sequence_shape[1:], 0, files) is None and not isinstance(
                source, Scan
            ):
                try:
                    found = open_scan(Path(source), _options(run, Path(source)), files)
                except InputError as error:
                    raise InputError(
                        f"{error}. If this still scan needs flags of its own, "
                        "reconstruct it first and give the result"
                    ) from error
                if not isinstance(found, Layout):
                    raise InputError(f"{Path(source).name}: this is no X-ray scan")


def add_stills(run: Run, stages: Stages) -> None:
    """Reconstruct each by these `stages`, unless it is an image already, and align it."""
    fields = {}
    edges = []
    for name in run.method.stills:
        found = run.store.once(name, partial(_still, run, name, stages))
        fields[name] = Field(
            found["image"] if "image" in found else run.store.array(name), run.loaded.pixel_size
        )
        edges.append(found["edge"])
        if found["note"]:
            run.note(name, note := f"the still scan {name} the series was {found['note']} to match it")
            log.info("%s", note)
    run.stills = StillFields(fields, max(edges)) if fields else None


def _still(run: Run, name: str, stages: Stages) -> Record:
    g = run.loaded.geometry
    source = run.method.stills[name]
    with ExitStack() as files:
        image = open_image(source, g.image_shape, -1 if name == "before" else 0, files)
        image = image or _reconstructed(run, name, stages, files)
        pixel = image.pixel if image.pixel and image.unit == run.loaded.unit else g.pixel_size
        with reading(Path(source) if isinstance(source, str | Path) else Path(name)):
            pose = _pose(run, name, image.values, pixel)
            aligned = placed(image.values, pixel, pose, run.plan.shape, g.pixel_size)
            record: Record = {"note": pose.describe(g.pixel_size)}
            array: Any
            if run.plan.in_memory:
                array = record["image"] = fetch(aligned)
            else:
                array = run.store.array(name, aligned.shape)
                for index in blocks(aligned.shape):
                    array[index] = fetch(aligned, *index)
                record["parts"] = vouch_for(array)
    layers = [slice(n, n + 2) for n in evenly(g.image_shape[0], SLICES)] if g.rows else [slice(None)]
    heights = [edge_heights(torch.from_numpy(fetch(array, slice(1), each)[0])) for each in layers]
    return record | {"edge": typical_edge(torch.cat([each[:1] if g.rows else each for each in heights]))}


def _pose(run: Run, name: str, values: Any, pixel: float) -> Pose:
    scan = overview(run).joined()
    count = int(np.clip(END_SHARE * scan.geometry.views, *END_VIEWS))
    views = torch.arange(scan.geometry.views)
    views = scan.regroup((views[:count] if name == "before" else views[-count:])[None])

    def on_grid(g: Geometry) -> Tensor:
        image = placed(values, pixel, Pose.none(len(g.image_shape)), g.image_shape, g.pixel_size)
        return torch.from_numpy(
            np.concatenate([fetch(image, *index) for index in blocks(image.shape)], len(image.shape) - 3)
        )

    if run.extent:  # the views have matter that no still image has
        log.info(
            "the sample is wider than the image, so the still scan %s is aligned by its detail alone", name
        )
    pose = find_pose(on_grid, views, run.method.backend, bool(run.extent))
    end = "first" if name == "before" else "last"
    fault = (
        f"the still scan {name} the series misses {pose.misfit:.0%} of the {end} views, however it is placed"
    )
    if pose.misfit > FOREIGN:
        raise InputError(
            f"{fault}; is it of this sample, with the same pixels and the same sense of rotation?"
        )
    if pose.misfit > DOUBTFUL:
        log.warning("%s; has the sample changed between them?", fault)
    return pose


def _reconstructed(run: Run, name: str, stages: Stages, files: ExitStack) -> Image:
    """Return the scan as one frame on the series' grid."""
    source = run.method.stills[name]
    g = run.loaded.geometry
    log.info("reconstructing the still scan %s the series", name)
    method = Method(backend=run.method.backend, corrections=run.method.corrections, huber=run.method.huber)
    if isinstance(source, Scan):
        whole = source.joined().to(run.device)
        source = replace(
            whole, geometry=replace(whole.geometry, image_shape=g.image_shape, pixel_size=g.pixel_size)
        )
        own = Run(source, Settings(method=method), progress=run.progress)
    else:
        options = replace(_options(run, Path(source)), size=g.image_shape, times="none")
        layout = open_scan(Path(source), options, files)
        assert isinstance(layout, Layout)
        options = replace(options, views_per_frame=[sum(layout.views)])
        if layout.geometry.pixel_size != g.pixel_size:
            options = replace(options, pixel_size=g.pixel_size)
        folder = run.store.folder if run.store.eager else Path(files.enter_context(TemporaryDirectory()))
        assert folder
        resources = replace(run.settings.resources, device=str(run.device))
        own = Run(
            Path(source),
            Settings(options, Framing(), method, resources),
            Store(folder / f"{name} scan"),
            files,
        )
        own.workers = run.workers
        own.sharers = run.sharers
        own.progress = run.progress
        files.callback(own.store.discard)
    return Image(own.through(*stages()).outcome.image)


def _options(run: Run, path: Path) -> ReadOptions:
    """Return the series' options, with the instrument of its file where the still's own file is silent."""
    given = run.settings.reading
    blank = ReadOptions()
    options = replace(given, further_parts=(), **{name: getattr(blank, name) for name in _OF_THE_SERIES})
    with ExitStack() as files:
        stated = read_parts(path, options, files)[0]
        changes = dict[str, Any]()
    if stated.angles is None and not stated.vectors and is_sweep(given.angles):
        changes |= {"angles": given.angles, "angle_unit": given.angle_unit}
    changes |= {"flats": None, "darks": None} if stated.flats is not None else {}
    if run.reader and not stated.vectors:
        series = run.reader.layout.recording
        crop = run.reader.layout.crop
        for name in "detector_pixel", "source_origin", "origin_detector":
            if getattr(stated, name) is None and getattr(options, name) is None:
                changes[name] = getattr(series, name)
        if (
            given.rows is None
            and crop.volume != stated.volume
            and run.reader.layout.stacks[0].length("rows") > 1
        ):
            changes["rows"] = ":" if crop.volume else crop.rows.start
    return replace(options, **changes)
