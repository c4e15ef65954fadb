"""The path of every run, whatever its size. Each stage keeps what it has finished in the run's store."""

import torch

from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.pipeline.correcting import correct, measure_extent, report_flaws
from mrlr_torch.pipeline.geometry_fit import fit_open_geometry
from mrlr_torch.pipeline.loading import cut_into_frames, identify, open_source, read
from mrlr_torch.pipeline.outcome import assemble
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.planning import admit, settle_plan
from mrlr_torch.pipeline.preparing import Posed, prepare, with_views_on_disk
from mrlr_torch.pipeline.reference_scans import align_references, open_references
from mrlr_torch.pipeline.solving import solve
from mrlr_torch.pipeline.state import Admitted, Corrected, Loaded, Run


def complete(run: Run) -> Outcome:
    """Take all the stages of a run."""
    admitted = begin(run)
    return reconstruct(run, admitted, load(run, admitted))


@torch.no_grad()
def begin(run: Run) -> Admitted:
    """Take the stages that need no measurements, and refuse what cannot run."""
    admitted = admit(run, open_source(run))
    return open_references(admitted)


@torch.no_grad()
def load(run: Run, admitted: Admitted) -> Loaded:
    """Read the scan into its frames. After this, all that is wrong with the input has been refused."""
    loaded = read(run.store, admitted.source, admitted.plan.in_memory)
    loaded = fit_open_geometry(run.store, loaded)
    loaded = cut_into_frames(run, loaded)
    return identify(run.store, loaded, admitted.plan.in_memory)


@torch.no_grad()
def reconstruct(run: Run, admitted: Admitted, loaded: Loaded) -> Outcome:
    """Do the long work. What only the solve needs is let go of before the outcome is put together."""
    solved = solve(run, admitted, _pose(run, admitted, loaded))
    return assemble(solved, loaded.scan.sequence_shape[1:], run.from_file)


@torch.no_grad()
def plan_only(run: Run, admitted: Admitted, loaded: Loaded) -> Plan:
    """Return how a scan would be solved, without correcting it."""
    return settle_plan(run, admitted, loaded.scan, measure_extent(run.store, loaded.scan))


@torch.no_grad()
def corrected(run: Run, admitted: Admitted, loaded: Loaded) -> Corrected:
    """Mend the flaws of the views, and settle the pieces."""
    scan = correct(run.store, loaded, admitted.method.corrections)
    extent = measure_extent(run.store, scan)
    plan = settle_plan(run, admitted, loaded.scan, extent)
    return report_flaws(run.store, admitted, Corrected(loaded, scan, extent, plan))


def _pose(run: Run, admitted: Admitted, loaded: Loaded) -> Posed:
    """Do all that comes before the first piece is solved."""
    series = corrected(run, admitted, loaded)
    series, references = align_references(run, admitted, series, complete)
    series = with_views_on_disk(run.store, series, admitted.method.corrections)
    return prepare(run, admitted, series, references)
