"""The events of a scan as a model in time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.events.instants import instants_of, view_times
from mrlr_torch.methods.events.steps import Steps
from mrlr_torch.methods.reference_scans import References
from mrlr_torch.methods.time_model import TimeModel
from mrlr_torch.scan import Scan


@dataclass(frozen=True, eq=False)
class EventModel(TimeModel):
    """A sample whose voxels change in `steps`, with the `references` that its prior measures from, if any."""

    scan: Scan
    steps: Steps
    references: References | None

    def frames(self) -> Tensor:
        return self.steps.at(view_times(self.scan).mean(1).to(self.scan.data)).relu_()

    def views(self, backend: str, chosen: Tensor) -> Tensor:
        """Predict all the measured views. The copies of a view get the same values."""
        scan = self.scan
        order = scan.acquisition_order()
        distinct = order.flatten()[scan.distinct_views()]
        views = scan.data.new_zeros(len(distinct), *scan.data.shape[2:])
        for batch in instants_of(scan, backend):
            places = torch.searchsorted(distinct, order.flatten()[batch.places])
            views[places] = batch.projector(self.steps.at(batch.times).relu_())
        return views[torch.searchsorted(distinct, order.contiguous()).clamp_max(len(distinct) - 1)]

    def centre(self, frames: Tensor) -> Tensor:
        """Take only the change from the events. The level is left to the prior, as it is without them."""
        if self.references is None:
            return frames - frames.mean(0)
        end = -1 if self.references.before is None else 0
        return frames - (frames[end] - self.references.filled(frames))

    def event_times(self) -> Tensor:
        """Return when each voxel first changes, in seconds or else in views. It is NaN if it never does.

        The times are in double precision, since a clock may show millions of seconds.
        """
        in_views = self.steps.first_times().double()
        seconds = self.scan.timing.seconds if self.scan.timing else None
        if seconds is None:
            return in_views
        in_seconds = np.interp(in_views.numpy(force=True), np.arange(len(seconds)), seconds)
        return torch.from_numpy(in_seconds).to(in_views)
