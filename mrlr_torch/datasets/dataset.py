"""A scan together with all that is known about its sample."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.datasets.scene import Scene
from mrlr_torch.phantom.scanner import Filmed, averaged
from mrlr_torch.scan import Scan


@dataclass(frozen=True, eq=False)
class DataSet(Scan):
    """A `Scan` with its ground truth, as `datasets.load` returns it.

    `reference`, `displacement` and `event_time` follow the frames when `windows` or `phases` cuts it anew.

    Attributes:
        before, after: Reference scans of the sample at rest, if the experiment has them. A method uses them
            only if they are given to it, as in `Method(before=scan.before)`.
        unused_views: For a measured scan, further views of the same frames, on which an image is scored.
        scene: For a generated scan, the moving object, from which the ground truth is computed.
    """

    before: Scan | None = field(default=None, repr=False)
    after: Scan | None = field(default=None, repr=False)
    unused_views: Scan | None = field(default=None, repr=False)
    scene: Scene | None = field(default=None, repr=False)

    @property
    def displacement(self) -> Tensor | None:
        """The true `Outcome.displacement` from the first frame, in pixels. It is NaN in air."""
        return self.displacement_from(before=False)

    def displacement_from(self, before: bool) -> Tensor | None:
        """Return the true displacement of each frame.

        Args:
            before: Whether to measure it from the reference scan before the series, or else from the first
                frame.

        Returns:
            `(T, ndim, *space)` in pixels, with NaN in air, or None if the data set has no true motion.
        """
        if self.scene is None or (times := self._frame_times()) is None:
            return None
        start = 0.0 if before else float(times[0])
        pixels_a_half_width = self.geometry.image_shape[-1] / 2
        fields = []
        for time in times.tolist():
            if (fine := self.scene.displacement(start, time)) is None:
                return None
            fields.append(pixels_a_half_width * averaged(fine, self.geometry.image_shape))
        return torch.stack(fields)

    @property
    def event_time(self) -> Tensor | None:
        """The true `Outcome.event_time`, in views. It is NaN where less than the whole pixel changes."""
        if self.scene is None or not isinstance(self.movie, Filmed):
            return None
        if (fine := self.scene.event_time()) is None:
            return None
        times = averaged(fine, self.geometry.image_shape).numpy()
        return torch.from_numpy(np.interp(times, self.movie.times, np.arange(len(self.movie.times)))).float()

    def _frame_times(self) -> NDArray | None:
        """Return the scene's time of each frame."""
        if not isinstance(self.movie, Filmed) or self.reference is None:
            return None
        if self.periodic:
            return np.arange(self.geometry.frames) / self.geometry.frames
        return self.movie.times_of(self.middle_views())
