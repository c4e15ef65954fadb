"""The method `best`: the models in time that suit a scan are tested in turn, and the winner goes on.

Each test is the one that its method makes anyway, against the default on held-out views. So the winner's fit
and its weights are kept, and the choice costs little more than the winner alone.
"""

import logging
from dataclasses import replace
from typing import Any

import torch

from mrlr_torch.errors import InputError
from mrlr_torch.methods.catalogue import DEFAULT_METHODS
from mrlr_torch.methods.events.recipe import Events
from mrlr_torch.methods.motion.recipe import MotionCompensated, as_prepared
from mrlr_torch.methods.motion.stages import follow
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Context, Prepared, Recipe
from mrlr_torch.methods.validation import verdicts_in
from mrlr_torch.scan.base import ScanInfo

log = logging.getLogger(__name__)


class Best(Recipe):
    """Take `motion` if it beats the default, else `events` if that does, and else the default."""

    arrays = (*(replace(array, missing=None) for array in MotionCompensated.arrays), *Events.arrays)

    def check(self, scan: ScanInfo) -> None:
        super().check(scan)
        if self.method.weight != "auto" or self.method.model is not None:
            given = "a weight" if self.method.model is None else "a network"
            raise InputError(f"{given} suits one method, so name that method in place of best")

    def unused_inputs(self, scan: ScanInfo, in_pieces: bool) -> list[str]:
        """All that any candidate leaves unused. Only those of the winner are warned of."""
        of_motion = self._motion().unused_inputs(scan, in_pieces)
        return list(dict.fromkeys([*super().unused_inputs(scan, in_pieces), *of_motion]))

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        return max(each.solve_copies(ndim, device) for each in (self._motion(), self._events()))

    def peak_copies(self, shape: tuple[int, ...], device: torch.device) -> float:
        return max(each.peak_copies(shape, device) for each in (self._motion(), self._events()))

    def prepare(self, setup: ProblemSetup, context: Context) -> Prepared:
        prepared, reason = self._contest(setup, context)
        tests = [str(test) for test in verdicts_in(context.journal) if test.question.startswith("whether")]
        note = "; ".join([reason, *tests])
        log.info("%s", note)
        return replace(prepared, note=note)

    def _contest(self, setup: ProblemSetup, context: Context) -> tuple[Prepared, str]:
        """Return the winner as it is prepared, and why it has won."""
        scan = setup.scan
        default = self.method.renamed(DEFAULT_METHODS[scan.modality])
        if scan.modality != "X-ray" or scan.sequence_shape[0] == 1:
            return Prepared(setup, default), "no model in time suits this scan, so best is the default"
        followed = follow(setup, self._motion().method, context.journal, context.progress, quietly=True)
        if not followed.note:
            return as_prepared(followed), "best is motion, as a moving object predicts held-out views better"
        fallback = as_prepared(followed)  # it keeps any displacement that the views determine
        default = fallback.method
        if scan.periodic:
            return fallback, f"best is {default.name}, as held-out views show no gain from motion"
        sudden: dict[str, Any] = {"sudden": self.method.sudden}
        events = Events(replace(default.renamed("events"), **sudden)).choose(setup, context).method
        if events.sudden == "always":
            reason = "best is events, as held-out views show no gain from motion, and bear out sudden changes"
            return replace(fallback, method=events), reason
        return fallback, f"best is {default.name}, as held-out views show no gain from motion or from events"

    def _motion(self) -> Recipe:
        return MotionCompensated(self.method.renamed("motion"))

    def _events(self) -> Recipe:
        return Events(self.method.renamed("events"))
