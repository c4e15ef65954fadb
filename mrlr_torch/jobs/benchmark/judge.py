"""Keep the truth about a scan from the methods, and score their results against it."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.datasets import DataSet
from mrlr_torch.errors import InputError
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.methods.scores import against_reference
from mrlr_torch.numerics import square_norm
from mrlr_torch.operators import Operator
from mrlr_torch.scan import BaseScan, Scan

TRUTHS = ("reference", "movie", "scene", "unused_views")
"""The fields of a scan that hold its ground truth, and are therefore hidden from the methods."""


@dataclass(frozen=True, eq=False)
class Judge:
    """A scan that is split into what the methods get and what they are scored on.

    Attributes:
        known: The scan with its truth.
        given: The measurements for the methods.
        unseen: The measurements to score on, if there are no true frames.
    """

    known: BaseScan
    given: BaseScan
    unseen: BaseScan | None

    @staticmethod
    def of(scan: BaseScan) -> "Judge":
        """Views are held back only from a scan that has nothing else to be scored on."""
        if scan.fitting_reference() is not None:
            return Judge(scan, scan, None)
        if scan.reference is not None:
            raise InputError(
                f"its reference has shape {tuple(scan.reference.shape)} and its frames "
                f"{scan.sequence_shape}; give the window that the reference is for"
            )
        unused = getattr(scan, "unused_views", None)
        if unused and unused.geometry.frames == scan.sequence_shape[0]:
            return Judge(scan, scan, unused)
        if not (split := scan.hold_out()):
            raise InputError("it has no reference, and too few views to hold any back")
        kept, held = (part.compacted() for part in split)
        if isinstance(kept, Scan) and kept.ray_weights is not None:
            kept = replace(kept, sinogram=kept.sinogram * (kept.ray_weights > 0))
        return Judge(scan, kept, held)

    @property
    def scored_on(self) -> str:
        """What the error is measured against."""
        return "unseen views" if self.unseen else "truth"

    def blind(self, device: torch.device) -> BaseScan:
        """Return the scan for a method, without the truth and with measurements that it may overwrite."""
        scan: Any = self.given.to(device, copy=True)
        return replace(scan, **{each.name: None for each in fields(scan) if each.name in TRUTHS})

    def frames_in(self, result: Any) -> Tensor:
        """Return what a method has given as frames on the CPU."""
        image = getattr(result, "image", result)
        if not isinstance(image, Tensor | np.ndarray):
            raise InputError(f"it must return the frames, a Result or an Outcome, not {type(image).__name__}")
        frames = image.detach().cpu() if isinstance(image, Tensor) else torch.from_numpy(image.copy())
        shape = self.known.sequence_shape
        if frames.squeeze().shape != tuple(length for length in shape if length > 1):
            raise InputError(f"it has returned shape {tuple(frames.shape)}, but the frames have {shape}")
        if not frames.isfinite().all():
            raise InputError("it has returned NaN or infinite values")
        return frames.reshape(shape)

    def frame_errors(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sum of the squared errors in each frame, and that of the squared true values."""
        if self.unseen:
            residual = Residual.of(self.unseen, self._predict(frames.to(self.unseen.data)))
            return residual.misfit.cpu(), residual.size.cpu()
        assert self.known.reference is not None
        truth = self.known.reference.cpu()
        return square_norm(frames - truth, 1), square_norm(truth, 1)

    def error(self, frames: Tensor) -> float:
        """Return the relative error of the whole sequence."""
        misfits, sizes = self.frame_errors(frames)
        return float((misfits.sum() / sizes.sum()).sqrt())

    def scores(self, result: Any) -> dict[str, float]:
        """Return each score that the truth and the result allow."""
        frames = self.frames_in(result)
        if self.unseen:
            return {"error": self.error(frames)}
        assert self.known.reference is not None
        scores = against_reference(frames, self.known.reference)
        if isinstance(result, Outcome) and isinstance(self.known, DataSet):
            scores["displacement_error"] = _displacement_error(result, self.known)
            scores["event_time_error"] = _event_time_error(result, self.known)
        return scores

    @cached_property
    def _predict(self) -> Operator:
        assert self.unseen
        return self.unseen.operator()


def _displacement_error(outcome: Outcome, scan: DataSet) -> float:
    """Return the root mean square of the error's length in pixels, over the matter and the frames."""
    if outcome.displacement is None:
        return math.nan
    truth = scan.displacement_from(before=outcome.method.before is not None)
    if truth is None:
        return math.nan
    return float((outcome.displacement.cpu() - truth).square().sum(1).nanmean().sqrt())


def _event_time_error(outcome: Outcome, scan: DataSet) -> float:
    """Return the median error in views over the pixels that change. A missed one is infinitely off."""
    if outcome.event_time is None or (truth := scan.event_time) is None:
        return math.nan
    errors = (outcome.event_time.cpu() - truth).abs()[truth.isfinite()]
    return float(errors.nan_to_num(nan=math.inf).median())
