"""Let held-out views choose the form of a moving object: its start, its knots, its contrast and its jumps.

Each alternative costs a whole fit. So it is tried only if there is a sign that the scan needs it.
It is taken only if its gain is proved.
"""

from dataclasses import dataclass, field, replace

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.coarse_to_fine import Candidate, Fitter
from mrlr_torch.methods.motion.deformation import spline_count
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.judgement import Judgement, judge, score_model, total_changes
from mrlr_torch.methods.motion.model import LEAST_MOTION, MotionModel
from mrlr_torch.methods.validation import HeldOut, Score, wins

LOST = 0.3
"""A model that leaves over this share of the views' change has not found the motion, if there is one."""

ASTRAY = 0.15
"""A model that leaves over this share may have locked onto the wrong part of a regular texture."""

FAR_PIXELS = 4.0
"""A fit locks onto the wrong grain only if parts move over this many pixels, half a fine period."""

GLANCE_MARGIN = 0.02
"""A few steps with free contrast have to gain this share. Further steps of any kind gain about half of it."""

MORE_BLOCKS = 3
"""Each trial of more knots has this many times the blocks of time."""

JUMP_ROUNDS = 3
"""The fit begins anew with the jumps that it has shown, at most this many times."""

JUMP_MARGIN = 2e-3
"""Jumps have to lower the held-out error by this share."""

FORM_MARGIN = 0.01
"""Any other form has to lower the held-out error by this share, by which two fits differ anyway."""


@dataclass(frozen=True, eq=False)
class FormSearch:
    """The trials of other forms than the usual one. Each method returns the candidate that wins."""

    fitter: Fitter
    held: HeldOut
    journal: Journal
    _judgements: dict[MotionModel, Judgement] = field(default_factory=dict, init=False)

    def best(self, first: Candidate) -> MotionModel:
        """Return the model that predicts best, given the one of the usual form."""
        candidate = first
        moves_freely = not first.model.scan.periodic and first.model.reach() >= LEAST_MOTION
        if moves_freely and self._may_change_contrast(candidate.model):
            candidate = self._with_contrast(candidate)
        if moves_freely and self._unexplained(candidate) > LOST:
            candidate = self._with_more_knots(candidate)
        candidate = self._with_jumps(candidate)
        limit = ASTRAY if candidate.model.reach() > FAR_PIXELS else LOST
        if moves_freely and self._unexplained(candidate) > limit:
            candidate = self._from_flow(candidate)
        return candidate.model

    def _may_change_contrast(self, model: MotionModel) -> bool:
        """Return whether a few steps with free contrast gain at once.

        A field that mimics a fade by shrinking the sample can leave little unexplained, but it blurs it.
        """
        if not total_changes(model.scan):
            return False
        freed = self.fitter.continued(replace(model, freedom=replace(model.freedom, free_contrast=True)))
        new = score_model("a few steps with free contrast", freed, self.held)
        old = self._score(model.freedom.describe_contrast(), model)
        return wins(self.journal, "whether to try other contrasts", new, old, GLANCE_MARGIN, needs_proof=True)

    def _unexplained(self, candidate: Candidate) -> float:
        return self._judgement(candidate.model).unexplained

    def _judgement(self, model: MotionModel) -> Judgement:
        if model not in self._judgements:
            self._judgements[model] = judge("", model, self.held)
        return self._judgements[model]

    def _score(self, name: str, model: MotionModel) -> Score:
        return replace(self._judgement(model).score, name=name)

    def _winner(
        self, question: str, names: list[str], challenger: Candidate, incumbent: Candidate, margin: float
    ) -> Candidate:
        pairs = zip(names, (challenger, incumbent), strict=True)
        new, old = (self._score(name, candidate.model) for name, candidate in pairs)
        return challenger if wins(self.journal, question, new, old, margin, needs_proof=True) else incumbent

    def _refitted(self, candidate: Candidate, freedom: Freedom) -> Candidate:
        return self.fitter.fit(freedom, candidate.from_flow)

    def _with_contrast(self, best: Candidate) -> Candidate:
        usual = best.model.freedom
        forms = [] if usual.anchored else [replace(usual, keeps_mass=True)]
        for form in *forms, replace(usual, free_contrast=True):
            names = [form.describe_contrast(), best.model.freedom.describe_contrast()]
            other = self._refitted(best, form)
            best = self._winner("the contrast along the paths", names, other, best, FORM_MARGIN)
        return best

    def _with_more_knots(self, best: Candidate) -> Candidate:
        """Go on while there are frames to tell the knots apart, and the last trial has won."""
        while True:
            fewer = best.model.freedom
            more = replace(fewer, blocks=MORE_BLOCKS * fewer.blocks)
            counts = [spline_count(False, form.blocks) for form in (more, fewer)]
            if counts[0] > best.model.scan.geometry.frames:
                return best
            other = self._refitted(best, more)
            names = [f"{count} B-splines" for count in counts]
            if self._winner("the knots of the motion in time", names, other, best, FORM_MARGIN) is best:
                return best
            best = other

    def _from_flow(self, best: Candidate) -> Candidate:
        other = self.fitter.fit(best.model.freedom, from_flow=True)
        return self._winner("the start of the motion", ["optical flow", "rest"], other, best, FORM_MARGIN)

    def _with_jumps(self, best: Candidate) -> Candidate:
        """Fit anew with jumps at the suspected times, for as long as that predicts better."""
        for _ in range(JUMP_ROUNDS):
            if not best.suspects:
                break
            fewer = best.model.freedom
            other = self._refitted(best, replace(fewer, jumps=(*fewer.jumps, *best.suspects)))
            names = [other.model.freedom.describe_jumps(), fewer.describe_jumps()]
            if self._winner("the jumps of the motion", names, other, best, JUMP_MARGIN) is best:
                break
            best = other
        return best
