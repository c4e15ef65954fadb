"""The true object throughout a simulated scan, which gives the ground truth for any choice of frames."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Movie(ABC):
    """The true object as a function of time, on the grid of the scan's image."""

    @abstractmethod
    def at_views(self, numbers: NDArray) -> Tensor:
        """Return the object when these views were taken. A number may lie between two views."""

    def at_phases(self, phases: NDArray) -> Tensor | None:
        """Return the object at these places in its cycle, or None if its motion does not repeat."""
        return None


@dataclass(frozen=True, eq=False)
class States(Movie):
    """An object that passes through a list of states, each of which lasts for an equal share of the views.

    Attributes:
        images: `(states, *space)`.
        views: The number of views in the whole scan.
    """

    images: NDArray
    views: int

    def at_views(self, numbers: NDArray) -> Tensor:
        """Between two views the object is the mean of what they saw."""
        neighbours = np.stack([np.floor(numbers), np.ceil(numbers)]).astype(int)
        states = neighbours * len(self.images) // self.views
        return torch.from_numpy(self.images[states].mean(0).astype(np.float32))
