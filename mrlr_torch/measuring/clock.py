"""When each view of a frame was taken, counted from the time that the frame stands for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews


@dataclass(frozen=True, eq=False)
class Clock:
    """The times of a scan's frames and views.

    Attributes:
        times: `(T,)`, the time of each frame.
        unit: "seconds", "views" for a scan without times, or "cycles" for the phases of a periodic one.
        offsets: `(T, views)`, each view's time less its frame's. They are 0 for frames of one instant.
    """

    times: NDArray
    unit: str
    offsets: NDArray

    @staticmethod
    def of(scan: Scan | FramedViews) -> "Clock":
        """Return the clock of a scan in its frames."""
        if isinstance(scan, Scan):
            order = scan.acquisition_order().numpy()
            phase = None if scan.phase is None else scan.phase.numpy(force=True)
            instants = scan.view_index is None
        else:
            numbers = scan.frames.padded()[0]
            order = scan.views.times[numbers]
            phase = None if scan.views.phase is None else scan.views.phase[numbers]
            instants = scan.frames.instants
        count = len(order)
        at_once = np.zeros(order.shape)
        if scan.periodic:
            times = np.arange(count) / count
            return Clock(times, "cycles", at_once if phase is None else _wrapped(phase - times[:, None]))
        if scan.timing and scan.timing.seconds is not None:
            times = scan.frame_means(scan.timing.seconds)
            return Clock(times, "seconds", scan.timing.seconds[order] - times[:, None])
        times = scan.frame_means(np.arange(order.max() + 1.0))
        return Clock(times, "views", at_once if instants else order - times[:, None])

    @property
    def step(self) -> int:
        """The number of frames from one to the next that shares hardly any of its time."""
        if self.unit == "cycles" or len(self.times) < 2:
            return 1
        duration = np.median(np.ptp(self.offsets, axis=1))
        interval = np.median(np.abs(np.diff(self.times)))
        return max(1, round(duration / interval)) if interval else 1

    def neighbours(self, frames: NDArray, side: int) -> NDArray:
        """Return the frames one `step` before (`side` -1) or after (1). A frame without one is its own."""
        count = len(self.times)
        others = frames + side * self.step
        if self.unit == "cycles":
            return others % count
        return np.where((others >= 0) & (others < count), others, frames)

    def interpolation(self, frames: NDArray) -> tuple[NDArray, NDArray]:
        """Return the shares `(frames, views)` that the neighbour before and the one after have in each view.

        They are those of the parabola through three frames or, at an end of the scan, the line through two.
        """
        if self.unit == "cycles":
            before = np.full((len(frames), 1), -1 / len(self.times))
            after = -before
        else:
            before, after = (
                (self.times[self.neighbours(frames, side)] - self.times[frames])[:, None] for side in (-1, 1)
            )
        offsets = self.offsets[frames]

        def share(own: NDArray, other: NDArray) -> NDArray:
            with np.errstate(divide="ignore", invalid="ignore"):
                bend = np.where(other == 0, 1, (offsets - other) / (own - other))
                return np.where(own == 0, 0, offsets / own * bend)

        return share(before, after), share(after, before)


def _wrapped(cycles: NDArray) -> NDArray:
    """Return differences of phase between -1/2 and 1/2."""
    return (cycles + 0.5) % 1 - 0.5
