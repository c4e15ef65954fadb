"""A whole reconstruction in memory: from a scan and a method's settings to images."""

from functools import partial
from typing import cast

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.correct import correct
from mrlr_torch.methods.catalogue import CATALOGUE, build_prior
from mrlr_torch.methods.defaults import in_own_units, with_defaults
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import pose
from mrlr_torch.methods.motion import compensate
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.preflight import check
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.weight_search import with_weights
from mrlr_torch.scan import BaseScan, Scan


@torch.no_grad()
def execute(scan: BaseScan, method: Method, journal: Journal, progress: bool) -> Outcome:
    """`run`, less the checkpoint's file."""
    check(scan, method)
    method = in_own_units(with_defaults(method, scan), scan)
    entry, align, motion = CATALOGUE[method.name], None, None
    corrected = correct(scan, allowed(method.corrections), method.backend, margin=entry.iterative)
    scan = corrected.scan
    if not entry.iterative:
        return Outcome(entry.function(scan, method), method, scan=scan if scan.notes else None)

    if entry.follows_motion:
        scan, align, motion = compensate(cast(Scan, scan), journal, progress)
    build = partial(build_prior, align=align)
    method = with_weights(scan, method, build, corrected.start, journal, progress)
    problem = pose(scan, method).with_prior(build(method))
    options = {"solver": method.solver, "stop": method.stop, "tolerance": method.tolerance}
    label = progress and method.name
    result = journal.solve("final", problem, method.iterations, corrected.start, progress=label, **options)
    return Outcome(
        corrected.crop(result.image),
        method,
        result.converged,
        result.history,
        None if motion is None else corrected.crop(motion),
        corrected.explained_by_crop(result.image, method.backend) if scan.notes else None,
    )
