"""The recipe of a motion-compensated method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from mrlr_torch.methods.motion.fit import FINENESS
from mrlr_torch.methods.motion.judgement import judge_views
from mrlr_torch.methods.motion.piece import instants_in, on_slab, refined
from mrlr_torch.methods.motion.stages import Followed, first_factors, follow
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import (
    SLAB_IMAGE,
    Chosen,
    Context,
    Prepared,
    Recipe,
    Refined,
    ResultArray,
    SlabContext,
)
from mrlr_torch.methods.validation import HeldOut
from mrlr_torch.methods.weight_search import choose_weights, for_shape
from mrlr_torch.operators import Warp
from mrlr_torch.scan import Scan
from mrlr_torch.scan.base import ScanInfo

WARP_COPIES = 4
"""Besides its sampling grid, the alignment holds the sequence this many times as frames pass through it."""

FIT_FRAMES = 100
"""A step of the fit holds this many frames: four instants with their places, weights and gradients."""

SLAB_TV = 0.2
"""The weight on the departure's edges gets this factor in pieces. A slab's object is fitted in less memory
than a whole scan's, so more of the sample's edges are left to the frames."""


class MotionCompensated(Recipe):
    """Fit a moving object to the views, and solve for the frames' departure from it.

    In pieces the object is fitted to the binned copy, and then refined on each slab at full resolution.
    """

    arrays = (
        ResultArray("motion", prepared=True, rank=1, missing=0.0, file="displacement"),
        ResultArray("displacement", prepared=True, rank=1, file="from start"),
        ResultArray("displacement_error", prepared=True, rank=1),
        ResultArray("strain", prepared=True, rank=2),  # an `Outcome` derives it from the displacement
    )

    def check(self, scan: ScanInfo) -> None:
        super().check(scan)
        self.require_several_frames(scan)

    def unused_inputs(self, scan: ScanInfo, in_pieces: bool) -> list[str]:
        warnings = super().unused_inputs(scan, in_pieces) if scan.periodic else []
        given = self.method.references
        if "after" in given and ("before" in given or in_pieces):
            cause = "the one before is the moving object" if "before" in given else "the run is in pieces"
            warnings.append(f"the reference scan after the series is not used, since {cause}")
        return warnings

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        return super().solve_copies(ndim, device) + ndim + WARP_COPIES

    def peak_copies(self, shape: tuple[int, ...], device: torch.device) -> float:
        return max(super().peak_copies(shape, device), FIT_FRAMES / shape[0])

    def prepare(self, setup: ProblemSetup, context: Context) -> Prepared:
        return as_prepared(follow(setup, self.method, context.journal, context.progress))

    def slab_fineness(self, room: float, ndim: int) -> int:
        return max((n for n in (1, FINENESS) if instants_in(room / n**ndim) >= 1), default=0)

    def refine(self, read: Callable[[], ProblemSetup | None], context: SlabContext) -> Refined | None:
        """Fit the slab's object and field, from the binned scan's frames and field."""
        setup = read()
        if setup is None:
            return None
        scan = cast(Scan, setup.scan)
        displacement = partial(context.prepared, "motion")
        image = scan.data.new_zeros(scan.geometry.image_shape)
        if setup.start is not None:
            for frame, number in zip(setup.start.split(1), context.frames, strict=True):
                image += Warp(displacement(number)[None])(frame)[0] / len(context.frames)
        del setup
        model = on_slab(scan, map(displacement, context.frames), image)
        places = (torch.arange(context.all_frames) - context.frames.start) / context.frames.step
        times = ((places + 0.5) / len(context.frames)).clamp(0, 1)
        image, change = refined(model, context.fineness, context.room, times, self.method.backend)
        return Refined(image, {"motion": change, "displacement": change - change[0]})

    def on_piece(self, setup: ProblemSetup, prepared: Callable[[str], Tensor]) -> ProblemSetup:
        """Align the piece's frames, and let them depart from the slab's object if it has one.

        The reference scans have given the field, and lie where no frame does.
        """
        displacement = prepared("motion")
        image = prepared(SLAB_IMAGE)
        if len(image):
            frames = on_slab(cast(Scan, setup.scan), displacement, image).frames()
            setup = replace(setup, start=frames, centre=frames)
        return replace(setup, align=_alignment_within(displacement), references=None)

    def choose(self, setup: ProblemSetup, context: Context) -> Chosen:
        """A slab's object has seen all views, so none can rank weights. They follow the noise instead."""
        if not context.in_pieces or setup.centre is None or self.method.weight != "auto":
            return super().choose(setup, context)
        project = setup.operator(setup.scan, self.method.backend)
        static = project(setup.centre.mean(0).expand_as(setup.centre))
        judgement = judge_views("", project(setup.centre), static, HeldOut(setup.scan, self.method.backend))
        first = first_factors(context.shape[0], judgement.trust)
        first["tv_weight"] *= SLAB_TV
        noise_alone = ProblemSetup(setup.scan, noise=judgement.deviation, projectors=setup.projectors)
        choice = choose_weights(noise_alone, self.method, context.journal, context.progress, first, budget=0)
        return Chosen(for_shape(choice.taken(), setup.scan.sequence_shape, context.shape))


def as_prepared(followed: Followed) -> Prepared:
    """Return what `follow` has left, as the pipeline takes it."""
    makers = {
        "motion": None if followed.note else followed.displacement,
        "displacement": followed.from_start,
        "displacement_error": followed.error,
    }
    arrays = {name: make for name, make in makers.items() if make}
    doubts = {"displacement": followed.doubt} if followed.doubt else {}
    return Prepared(followed.subject, followed.method, arrays, followed.note, doubts)


def _alignment_within(displacement: Tensor) -> Warp:
    """Return a slab's alignment. A point that leaves it in any frame is sent outside in all, at no cost."""
    if displacement.shape[1] == 3:
        through = displacement[:, 0]
        slices = displacement.shape[2]
        heights = through + torch.arange(slices).to(through)[:, None, None]
        leaves = ((heights < -0.5) | (heights > slices - 0.5)).any(0)
        through.masked_fill_(leaves, 2 * slices)
    return Warp(displacement, balanced=True)
