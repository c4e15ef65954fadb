"""Every run takes these stages, whatever its size. Each keeps what it has finished in the run's store."""

from collections.abc import Callable
from functools import partial

from mrlr_torch.pipeline.correcting import correct, measure_extent, tell_flaws
from mrlr_torch.pipeline.geometry_fit import place
from mrlr_torch.pipeline.loading import frame, identify, open_source, read
from mrlr_torch.pipeline.modelling import model
from mrlr_torch.pipeline.planning import admit, plan
from mrlr_torch.pipeline.reference_scans import add_stills, open_stills
from mrlr_torch.pipeline.solving import solve

OPENING = (open_source, admit, open_stills)
"""These stages need no measurements."""

LOADING = (read, place, frame, identify)
"""After these stages, all that is wrong with the input has been refused."""

WORKING = (
    correct,
    measure_extent,
    plan,
    tell_flaws,
    partial(add_stills, stages=lambda: STAGES),
    model,
    solve,
)

STAGES: tuple[Callable[..., None], ...] = (*OPENING, *LOADING, *WORKING)

PLANNING = (*OPENING, read, place, frame, measure_extent, plan)
"""These stages are enough to tell how a scan would be solved."""
