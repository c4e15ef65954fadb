"""A whole reconstruction in memory: from a scan and a method's settings to images."""

import logging
from dataclasses import replace
from typing import cast

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.correct import correct
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.defaults import in_own_units, with_defaults
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting
from mrlr_torch.methods.motion import follow
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.preflight import check
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.weight_search import with_weights
from mrlr_torch.scan import BaseScan, Scan

log = logging.getLogger(__name__)


@torch.no_grad()
def execute(scan: BaseScan, method: Method, journal: Journal, progress: bool) -> Outcome:
    """`run`, less the checkpoint's file."""
    check(scan, method)
    method = in_own_units(with_defaults(method, scan), scan)
    entry = CATALOGUE[method.name]
    corrected = correct(scan, allowed(method.corrections), method.backend, margin=entry.iterative)
    scan = corrected.scan
    if not entry.iterative:
        return Outcome(entry.function(scan, method), method, scan=scan if scan.notes else None)

    setting, displacement, note, searched = Setting(scan, corrected.start), None, None, method
    if entry.follows_motion:
        setting, method, displacement, note = follow(setting, method, journal, progress)
    else:
        method = with_weights(setting, method, journal, progress).method
    if searched.weight == "auto":
        log.info("chose %s", flags_between(searched, method))
    problem = setting.with_prior(setting.pose(method), method)
    options = {key: getattr(method, key) for key in ("solver", "stop", "tolerance")}
    label = progress and method.name
    result = journal.solve("final", problem, method.iterations, setting.start, progress=label, **options)
    if note:
        corrected = replace(corrected, scan=replace(cast(Scan, scan), notes=(*scan.notes, ("motion", note))))
    return Outcome(
        corrected.crop(result.image),
        method,
        result.converged,
        result.history,
        None if displacement is None else corrected.crop(displacement()),
        corrected.explained_by_crop(result.image, method.backend) if corrected.scan.notes else None,
    )


def flags_between(given: Method, chosen: Method) -> str:
    """The flags that turn the one into the other."""
    before, after = given.by_key(), chosen.by_key()
    changed = {key: value for key, value in after.items() if value != before.get(key)}
    return " ".join(
        f"--{key.replace('_', '-')} {value if key == 'method' else format(value, 'g')}"
        for key, value in changed.items()
    )
