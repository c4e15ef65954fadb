"""The stages that mend the views, and find out what the reconstruction has to allow for."""

import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import cast

import numpy as np
import torch

from mrlr_torch.corrections.base import Correction, of_views
from mrlr_torch.corrections.choice import allowed, forced, shown_name
from mrlr_torch.corrections.consistency import Findings, check_misfit
from mrlr_torch.corrections.coverage import missing_directions
from mrlr_torch.corrections.effects import SLIGHT
from mrlr_torch.corrections.geometry_checks import curved_detector
from mrlr_torch.corrections.truncation import Extent, find_extent
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods.catalogue import load_plugins
from mrlr_torch.pipeline.state import Admitted, Corrected, Loaded, with_note
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

SLIGHT_DOUBT = " (slight doubt)"
"""The name of a note ends in this if its doubt is too slight for a warning."""


def correct(store: Store, loaded: Loaded, choice: str) -> ScanInfo:
    """Return the scan free of each flaw that its views prove, and that the `choice` of corrections allows.

    Each flaw is estimated from the views that the frames use, as the corrections before it have left them.
    A doubt becomes a note under the correction's name with a question mark, or with `SLIGHT_DOUBT`.
    """
    if not isinstance(loaded.scan, Scan | FramedViews):
        return loaded.scan
    scan = FramedViews.of(loaded.scan) if isinstance(loaded.scan, Scan) else loaded.scan.used()
    file = loaded.file
    in_memory = file is None or (file.lines is not None and file.lines.in_memory)
    for name, kind in _to_look_for(choice, scan).items():
        flaw = estimated(store, name, kind, partial(kind.estimate, scan.views, name in forced(choice)))
        if flaw and flaw.note:
            views = flaw.applied_to(scan.views)
            scan = with_note(replace(scan, views=views.held() if in_memory else views), name, flaw.note)
        if flaw and flaw.doubt:
            remedy = kind.remedy or f"--corrections force-{shown_name(name)}"
            doubt = f"{flaw.doubt}. That is left alone; {remedy} removes it"
            scan = with_note(scan, name + (SLIGHT_DOUBT if flaw.effect < SLIGHT else "?"), doubt)
    return scan


def _to_look_for(choice: str, scan: FramedViews) -> dict[str, type[Correction]]:
    """Return the corrections that are allowed and that suit the scan's orbit, in their order."""
    load_plugins()
    kinds = {name: kind for name, kind in of_views().items() if name in allowed(choice)}
    unfit = [name for name, kind in kinds.items() if kind.needs_circle and name not in forced(choice)]
    if not unfit or scan.views.geometry.orbit.steady:
        return kinds
    log.info("the orbit is no plain circle, so %s are not looked for", ", ".join(map(shown_name, unfit)))
    return {name: kind for name, kind in kinds.items() if name not in unfit}


def estimated(
    store: Store, name: str, kind: type[Correction], estimate: Callable[[], Correction | None]
) -> Correction | None:
    """Return the stored estimate of a flaw, or else a new one."""

    def as_record() -> Record:
        flaw = estimate()
        return {"flaw": flaw and vars(flaw)}

    record = store.once(name, as_record)
    if "mended" in record:  # the stored views are free of it already
        return Correction(record["mended"])
    fields = record["flaw"]
    if not fields:
        return None
    only_doubt = fields.keys() <= vars(Correction("")).keys() and not fields["note"]
    return Correction(**fields) if only_doubt else kind(**fields)


def measure_extent(store: Store, scan: ScanInfo) -> Extent | None:
    """Return how far the sample reaches outside the image, or None if it does not."""
    if not isinstance(scan, FramedViews):
        return None

    def measure() -> Record:
        extent = find_extent(scan.views)
        return {"extent": extent and asdict(extent)}

    found = store.once("truncation", measure)["extent"]
    return Extent(tuple(found["halves"]), found["radius"]) if found else None


def report_flaws(store: Store, admitted: Admitted, series: Corrected) -> Corrected:
    """Log the corrections, and warn if no image could fit what they have left."""
    scan = series.scan
    if not isinstance(scan, FramedViews):
        return series
    if series.extent and "truncation" in allowed(admitted.method.corrections):
        note = f"allowed for the sample outside the image, {series.extent.describe(scan.pixel_size)}"
        scan = with_note(scan, "truncation", note)
    for name, note in scan.notes[len(series.loaded.scan.notes) :]:
        if name.endswith("?"):
            log.warning("%s", note)
        elif name.endswith(SLIGHT_DOUBT):
            log.info("%s", note)
        else:
            log.info("%s (--corrections no-%s turns this off)", note, shown_name(name))
    record = store.once("consistency", partial(_check_consistency, scan, series.extent, admitted))
    findings = Findings(*(record.get(name, "") for name in Findings._fields))
    if findings.note:
        log.info("%s", findings.note)
    file = series.loaded.file
    if findings.hint and file and file.reader.layout.recording.exposure is None:
        log.info("%s", findings.hint)
    scan = with_note(scan, "misfit", findings.note)
    return replace(series, scan=with_note(scan, "warning", findings.warning))


def _check_consistency(scan: FramedViews, extent: Extent | None, admitted: Admitted) -> Record:
    """Warn if no image could explain the views, and return the `Findings` as a record."""
    if curved := curved_detector(scan.views):
        findings = Findings(curved)
    else:
        findings = check_misfit(scan, extent, admitted.method.backend, admitted.device)
    warnings = list(filter(None, (missing_directions(scan.views), findings.warning)))
    for warning in warnings:
        log.warning("%s", warning)
    return findings._replace(warning="; ".join(warnings))._asdict()


def overview(series: Corrected, device: torch.device) -> BaseScan:
    """Return the whole corrected scan in memory, with any margin, and binned as the plan says."""
    scan = series.scan
    if not isinstance(scan, FramedViews):
        whole = cast(BaseScan, scan)
        return whole if whole.data.device == device else whole.to(device)
    g = coarsened(replace(scan.geometry, image_shape=series.plan.shape), series.plan.overview)
    if series.loaded.file:
        return scan.read(g).to(device)

    # A caller's scan keeps its precision, its weights and all else that it came with.
    given = cast(Scan, series.loaded.scan)
    if all(name not in of_views() for name, _ in scan.notes[len(given.notes) :]):
        return replace(given, geometry=replace(given.geometry, image_shape=g.image_shape), notes=scan.notes)
    unweighted = replace(scan.frames, shares=np.ones_like(scan.frames.shares), periodic=False)
    mended = replace(scan, frames=unweighted).read(g).to(given.sinogram)
    factors = [weights for weights in (given.ray_weights, mended.ray_weights) if weights is not None]
    weights = torch.stack(factors).prod(0) if factors else None
    return replace(given, sinogram=mended.sinogram, geometry=g, ray_weights=weights, notes=scan.notes)
