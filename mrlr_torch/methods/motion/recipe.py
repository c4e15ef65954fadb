"""The recipe of a motion-compensated method."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.motion.stages import Followed, follow
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Context, Prepared, Recipe, ResultArray
from mrlr_torch.operators import Warp
from mrlr_torch.scan.base import ScanInfo

WARP_COPIES = 4
"""Besides its sampling grid, the alignment holds the sequence this many times as frames pass through it."""

FIT_FRAMES = 100
"""A step of the fit holds this many frames: four instants with their places, weights and gradients."""


class MotionCompensated(Recipe):
    """Fit a moving object to the views, and solve for the frames' departure from it.

    In pieces the object is fitted to the binned copy, and each piece follows its part of that field.
    """

    arrays = (
        ResultArray("motion", prepared=True, rank=1, missing=0.0, file="displacement"),
        ResultArray("displacement", prepared=True, rank=1, file="from start"),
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

    def on_piece(self, setup: ProblemSetup, prepared: Callable[[str], Tensor]) -> ProblemSetup:
        """Align the piece's frames. The reference scans have given the field, and lie where no frame does."""
        return replace(setup, align=_alignment_within(prepared("motion")), references=None)


def as_prepared(followed: Followed) -> Prepared:
    """Return what `follow` has left, as the pipeline takes it."""
    makers = {"motion": followed.displacement, "displacement": followed.from_start}
    arrays = {name: make for name, make in makers.items() if make and not followed.note}
    return Prepared(followed.subject, followed.method, arrays, followed.note)


def _alignment_within(displacement: Tensor) -> Warp:
    """Return a slab's alignment. A point that leaves it in any frame is sent outside in all, at no cost."""
    if displacement.shape[1] == 3:
        through = displacement[:, 0]
        slices = displacement.shape[2]
        heights = through + torch.arange(slices).to(through)[:, None, None]
        leaves = ((heights < -0.5) | (heights > slices - 0.5)).any(0)
        through.masked_fill_(leaves, 2 * slices)
    return Warp(displacement, balanced=True)
