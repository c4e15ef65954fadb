"""Go on from an older release's journal, whose search for the weights and motion fit were other ones."""

from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.methods import Method
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.compensation import Motion, along
from mrlr_torch.methods.motion.stages import Followed
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.weight_search import directions, open_weights, walk, weights_at
from mrlr_torch.scan import Scan
from mrlr_torch.solvers import Problem, Result

TRIALS = 9
"""The search of 0.2.0 made at most this many trials."""

CAUTION = 1.5
"""The search of 0.2.0 put this factor on the best trial's weights."""


class _WholeSolves(Trials):
    """Each trial goes on from the last to its end, and is judged by the plain residual."""

    last: Result | None = None

    def _attempt(self, stage: str, posed: Problem, weights: Tensor) -> Tensor:
        assert self.held is not None
        self.last = self._solve(stage, posed, self.last or self.subject.start)
        return self.held.residual(self.predict(self.last.image))


def as_released(subject: Subject, method: Method, journal: Journal, progress: bool) -> Followed | None:
    """Return what is left to solve, or None if the journal has nothing that only that release made."""
    moving = "drift" in journal
    searching = "trial 1" in journal
    displacement = None
    if moving:  # it holds the motion, and no object
        scan = cast(Scan, subject.scan)
        motion = Motion(journal["displacement"], journal["drift"])
        margin = (motion.displacement.shape[-1] - scan.geometry.image_shape[-1]) // 2
        subject = along(motion, scan)
        displacement = partial(pad, motion.displacement.to(scan.data), [-margin] * 4)
    if searching:
        trials = _WholeSolves(subject, method, "trial", journal, progress)
        units = open_weights(method, subject.scan.sequence_shape)
        best, vertices = walk(
            lambda at: trials(weights_at(at, units, trials)), directions(len(units)), TRIALS, 0
        )
        best = best + sum(direction * vertex for direction, vertex in vertices)
        method = replace(method, **weights_at(best, units, trials, CAUTION))
    return Followed(subject, method, displacement) if moving or searching else None
