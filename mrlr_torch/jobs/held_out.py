"""Score finished reconstructions on views that they have not seen, and tell which differences are real."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.methods import Method
from mrlr_torch.methods.recipe import recipe_of
from mrlr_torch.methods.validation import HeldOut, PairedTest, Score
from mrlr_torch.pipeline.correcting import overview
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.stages import complete
from mrlr_torch.pipeline.state import Corrected, Loaded, Run
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.store.records import Record

SEED = 1
"""The seed of the split. The weights were chosen on that of seed 0, which would flatter them."""

REAL_DIFFERENCE = 2
"""A difference is real beyond this many standard errors."""


@dataclass(frozen=True, eq=False)
class Split:
    """A corrected scan in two parts: the views that the methods get, and those that they have to predict."""

    kept: BaseScan
    held: BaseScan

    @staticmethod
    def of(scan: BaseScan, corrected: ScanInfo) -> "Split | None":
        """Split a scan as `correct` has left it, unless it has too few views."""
        plan = Plan.of_one_piece(scan.sequence_shape, 0)
        whole = overview(Corrected(Loaded(scan, {}), corrected, None, plan), scan.data.device)
        parts = whole.hold_out(SEED)
        return Split(*parts) if parts else None

    @torch.no_grad()
    def score(self, settings: Settings, chosen: Method, settled: dict[str, Record]) -> Score:
        """Run the `chosen` method on the kept views, with `settled` stages, and score it on the others."""
        margin = "truncation" if "truncation" in allowed(chosen.corrections) else "none"
        method = replace(chosen, corrections=margin)
        direct = not recipe_of(method).iterative
        given = _without_masked_views(self.kept) if direct and isinstance(self.kept, Scan) else self.kept
        run = Run(given, replace(settings, method=method))
        run.store.decisions.update(settled)
        outcome = complete(run)
        predicted = self.held.operator(method.backend)(outcome.image)
        if outcome.scan and not direct:  # the sample outside the image, which the run took out of the data
            predicted += given.data - outcome.scan.data
        test = HeldOut(self.held, method.backend)
        return (test.blurred() if isinstance(self.held, Scan) else test).score_views(chosen.label, predicted)


def _without_masked_views(scan: Scan) -> Scan:
    """Return the scan with copies of each frame's measured views in place of its masked ones.

    A direct method ignores the weights, so it would see the held-out views.
    Copies share their direction's weight.
    """
    measured = scan.measured_views()
    counts = measured.sum(1, keepdim=True)
    places = torch.arange(scan.geometry.views)
    picks = (~measured).argsort(dim=1, stable=True).gather(1, places % counts.clamp_min(1))
    copied = scan.regroup(picks + len(places) * torch.arange(len(picks))[:, None])
    any_measured = (counts > 0).to(scan.data).view(-1, *[1] * (scan.data.ndim - 1))
    return replace(copied, sinogram=copied.data * any_measured)


def cells(scores: Sequence[Score]) -> list[dict[str, str]]:
    """Return for each method its held-out error, how far that is behind the least, and if that is real."""
    best = min(scores, key=float)
    rows = []
    for score in scores:
        test = PairedTest.of("the method", score, best)
        loss = abs(test.gain)
        behind = f"{loss:.1%}"
        verdict = "best" if score is best else "tied"
        if test.standard_error and score is not best:
            behind += f"±{test.standard_error:.1%}"
            verdict = "worse" if loss > REAL_DIFFERENCE * test.standard_error else "tied"
        rows.append({"held-out": f"{score.error:.4f}", "behind": behind, "verdict": verdict})
    return rows
