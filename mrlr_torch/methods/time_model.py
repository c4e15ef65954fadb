"""A model in time describes a whole sequence by far fewer numbers than its frames have.

A moving object, a step in each voxel and a reference scan are such models. The frames are then solved for
as departures from the model: see `ProblemSetup.about`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from mrlr_torch.operators import Operator
from mrlr_torch.scan import Scan


class TimeModel(ABC):
    """A model of a scan's sample at any time."""

    scan: Scan

    changes: ClassVar[bool] = True
    """Whether the sample differs from one time to another."""

    @abstractmethod
    def frames(self) -> Tensor:
        """Return the sample at the time of each of the scan's frames, as `(T, *space)`."""

    @abstractmethod
    def views(self, backend: str, chosen: Tensor) -> Tensor:
        """Return a sinogram in which each `chosen` one of the `(T, views)` is predicted at its own time."""

    @torch.no_grad()
    def change_within_frames(self, frames: Tensor, projector: Operator, backend: str) -> Tensor:
        """Return the sinogram that the views gain by being taken at their own times, and not their frames'.

        Args:
            frames: The model's own `frames`.
            projector: The scan's operator.
            backend: The projector for single instants.
        """
        measured = self.scan.measured_views()
        change = self.views(backend, measured) - projector(frames)
        change[~measured] = 0
        return change

    def centre(self, frames: Tensor) -> Tensor:
        """Return the sequence from which the prior measures, given the model's own `frames`."""
        return frames

    def alignment(self) -> Operator | None:
        """Return the operator that undoes the model's motion in each frame, if it moves."""
        return None
