"""This part of the report shows what happened: the change, its times, displacement and strain."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.numerics.blocks import Lazy, Sliceable, fetch
from mrlr_torch.reports.chart import chart
from mrlr_torch.reports.panels import figure
from mrlr_torch.reports.pictures import Greys
from mrlr_torch.reports.sections import Selection, middle_slice
from mrlr_torch.scan.base import ScanInfo

AXES = ("through the slices", "down", "to the right")

CHANGING = 0.5
"""The region that changes has the pixels whose range in time is this share of the large ones'."""

MATTER = 0.15
"""Displacement and strain set their greys where the first frame has this share of its white."""

EARLIEST = 0.2
"""The first event gets this grey, so that it differs from the black of none."""


def changes(scan: ScanInfo, outcome: Outcome, shown: Selection, frames: NDArray) -> str:
    """Return the figures for the `shown` frames, of which these are the middle slices."""
    if len(frames) < 2:
        return "<p>One frame shows no change.</p>"
    fields = outcome.fields()
    matter = frames[0] > MATTER * Greys.of(frames).white
    figures = [_signed({"Change from the first frame": frames - frames[0]}), _region(scan, shown, frames)]
    if "event_time" in fields:
        figures.append(_event_times(fields["event_time"], scan.frame_times() is not None))
    if (
        moves := fields.get("displacement", None if "motion" in outcome.notes else outcome.motion)
    ) is not None:
        names = AXES[-moves.shape[1] :]
        maps = {
            f"Displacement {name}, in pixels": shown.middle(moves, slice(n, n + 1))
            for n, name in enumerate(names)
        }
        figures.append(_signed(maps, matter))
    if "strain" in fields:
        pairs = combinations_with_replacement(range(len(names)), 2)
        titles = {
            (i, j): f"Strain {names[i]}" if i == j else f"Shear {names[i]} and {names[j]}" for i, j in pairs
        }
        maps = {
            title: shown.middle(fields["strain"], slice(i, i + 1), slice(j, j + 1))
            for (i, j), title in titles.items()
        }
        figures.append(_signed(maps, matter))
    return "".join(figures)


def _signed(maps: dict[str, NDArray], where: NDArray | None = None) -> str:
    """Return figures on one scale, with grey for 0."""
    values = np.abs(np.stack(list(maps.values())))
    limit = Greys.of(values[..., where] if where is not None and where.any() else values).white
    return "".join(figure(caption, frames, Greys(-limit, limit)) for caption, frames in maps.items())


def _region(scan: ScanInfo, shown: Selection, frames: NDArray) -> str:
    """Return the mean against time of the pixels that change most, and of all."""
    spans = np.ptp(frames, axis=0)
    seconds = scan.frame_times()
    region = spans >= CHANGING * Greys.of(spans).white
    curves = {
        "where it changes most": frames[:, region].mean(1).tolist(),
        "the whole slice": frames.mean((1, 2)).tolist(),
    }
    if seconds is None:
        return chart("Mean of", "frame", [t + 1 for t in shown.frames], curves)
    return chart("Mean of", "seconds", seconds[shown.frames].tolist(), curves, whole_steps=False)


def _event_times(times: Sliceable, in_seconds: bool) -> str:
    one = Lazy((1, *times.shape), np.dtype("f4"), lambda index: fetch(times, *index[1:])[None])
    if np.isnan(values := middle_slice(one, 0)).all():
        return "<p>No pixel of the middle slice has an event.</p>"
    first = float(np.nanmin(values))
    last = float(np.nanmax(values))
    black = first - (last - first or 1) * EARLIEST / (1 - EARLIEST)
    caption = f"Event times from {first:.4g} to {last:.4g} {'s' if in_seconds else 'views'}; black is none"
    return figure(caption, np.nan_to_num(values, nan=black)[None], Greys(black, last))
