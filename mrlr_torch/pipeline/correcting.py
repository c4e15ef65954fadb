"""These stages mend the views, and find out what the model has to allow for."""

import logging
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrlr_torch.corrections.base import of_views
from mrlr_torch.corrections.choice import allowed, forced
from mrlr_torch.corrections.consistency import warn_of_misfit
from mrlr_torch.corrections.coverage import missing_directions
from mrlr_torch.corrections.geometry_checks import curved_detector
from mrlr_torch.corrections.truncation import Extent, find_extent
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews

log = logging.getLogger(__name__)


def correct(run: Run) -> None:
    """Estimate each flaw from the views that the frames use, as the corrections before it have left them.

    A doubt becomes a note under the correction's name with a question mark.
    """
    run.corrected = scan = run.loaded
    choice = run.method.corrections
    if isinstance(scan, Scan | FramedViews):
        scan = FramedViews.of(scan) if isinstance(scan, Scan) else scan.used()
        kinds = {name: kind for name, kind in of_views().items() if name in allowed(choice)}
        unfit = [name for name, kind in kinds.items() if kind.needs_circle and name not in forced(choice)]
        if unfit and not scan.views.geometry.orbit.steady:
            log.info("the orbit is no plain circle, so %s are not looked for", ", ".join(unfit))
            kinds = {name: kind for name, kind in kinds.items() if name not in unfit}
        for name, kind in kinds.items():
            estimate = partial(kind.estimate, scan.views, name in forced(choice))
            if not (flaw := run.estimated(name, kind, estimate)):
                continue
            if flaw.note:
                views = flaw.applied_to(scan.views)
                views = views.held() if not run.reader or (run.lines and run.lines.in_memory) else views
                scan = replace(scan, views=views, notes=(*scan.notes, (name, flaw.note)))
            if flaw.doubt:
                doubt = f"{flaw.doubt}. That is left alone; --corrections force-{name} removes it"
                scan = replace(scan, notes=(*scan.notes, (f"{name}?", doubt)))
        run.corrected = scan


def measure_extent(run: Run) -> None:
    """Look for matter outside the image."""
    scan = getattr(run, "corrected", run.loaded)
    if isinstance(scan, FramedViews):
        found = run.store.once("truncation", lambda: {"extent": (e := find_extent(scan.views)) and asdict(e)})
        run.extent = found["extent"] and Extent(tuple(found["extent"]["halves"]), found["extent"]["radius"])


def tell_flaws(run: Run) -> None:
    """Log the corrections, and warn if no image could fit what they have left."""
    if not isinstance(scan := run.corrected, FramedViews):
        return
    if run.extent and "truncation" in allowed(run.method.corrections):
        run.note(
            "truncation", f"allowed for matter outside the image, {run.extent.describe(scan.pixel_size)}"
        )
    for name, note in run.corrected.notes[len(run.loaded.notes) :]:
        if name.endswith("?"):
            log.warning("%s", note)
        else:
            log.info("%s (--corrections no-%s turns this off)", note, name)
    found = run.store.once("consistency", lambda: {"warning": _warn(run, scan)})
    run.note("warning", found["warning"])


def _warn(run: Run, scan: FramedViews) -> str:
    """Log and return why no image could explain the views, if none could."""
    if lacking := missing_directions(scan.views):
        log.warning("%s", lacking)
    if misfit := curved_detector(scan.views):
        log.warning("%s", misfit)
    else:
        misfit = warn_of_misfit(scan, run.extent, run.method.backend, run.device)
    return "; ".join(filter(None, (lacking, misfit)))


def overview(run: Run) -> Any:
    """Return the whole corrected scan on its device, with any margin, and binned as the plan says."""
    scan = run.corrected
    given = run.loaded
    if not isinstance(scan, FramedViews):
        return scan.to(run.device) if isinstance(run.source, Path) else scan
    g = coarsened(replace(scan.geometry, image_shape=run.plan.shape), run.plan.overview)
    if run.reader:
        return scan.read(g).to(run.device)
    if all(name not in of_views() for name, _ in scan.notes[len(given.notes) :]):
        return replace(given, geometry=replace(given.geometry, image_shape=run.plan.shape), notes=scan.notes)
    unweighted = replace(scan.frames, shares=np.ones_like(scan.frames.shares), periodic=False)
    mended = replace(scan, frames=unweighted).read(g).to(given.sinogram)
    factors = [weights for weights in (given.ray_weights, mended.ray_weights) if weights is not None]
    weights = torch.stack(factors).prod(0) if factors else None
    return replace(given, sinogram=mended.sinogram, geometry=g, ray_weights=weights, notes=scan.notes)
