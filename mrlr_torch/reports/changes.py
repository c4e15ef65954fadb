"""The part of the report that shows what happened: the change, and the method's further arrays."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.numerics.blocks import Sliceable, fetch
from mrlr_torch.reports.chart import chart
from mrlr_torch.reports.panels import figure
from mrlr_torch.reports.pictures import Greys
from mrlr_torch.reports.sections import Selection, magnitude
from mrlr_torch.scan.base import ScanInfo

AXES = ("through the slices", "down", "to the right")
"""The directions of a volume's axes, as the page shows them."""

CHANGING = 0.5
"""The region that changes has the pixels whose range in time is this share of the large ones'."""

SAMPLE = 0.15
"""Displacement and strain set their greys where the first frame has this share of its white."""

UNDETERMINED_PIXELS = 1.0
"""A displacement with this standard error is shown as one that the views do not determine."""

RAW_MEAN = "Raw mean, with the prior's bias and no error bar (see mrlr measure), of"
"""The caption of the curves, which the legend goes on with."""

EARLIEST = 0.2
"""The first event gets this grey, so that it differs from the black of none."""


def changes(scan: ScanInfo, outcome: Outcome, shown: Selection, frames: NDArray) -> str:
    """Return the figures for the `shown` frames, whose middle slices are `frames`."""
    if len(frames) < 2:
        return "<p>One frame shows no change.</p>"
    fields = outcome.fields()
    sample = frames[0] > SAMPLE * Greys.of(frames).white
    figures = [_signed({"Change from the first frame": frames - frames[0]}), _region(scan, shown, frames)]
    if "event_time" in fields:
        figures.append(_event_times(fields["event_time"], scan.frame_times() is not None))
    given_up = "motion" in outcome.notes
    moves = fields.get("displacement", None if given_up else outcome.motion)
    if moves is not None:
        names = AXES[-moves.shape[1] :]
        maps = {
            f"Displacement {name}, in pixels": shown.middle(moves, slice(n, n + 1))
            for n, name in enumerate(names)
        }
        figures.append(_signed(maps, sample))
    if "displacement_error" in fields:
        errors = [shown.middle(fields["displacement_error"], slice(n, n + 1)) for n in range(len(names))]
        caption = f"Standard error of the displacement; white is {UNDETERMINED_PIXELS:g} pixel or more"
        figures.append(figure(caption, np.max(errors, 0), Greys(0, UNDETERMINED_PIXELS)))
    if "strain" in fields:
        pairs = combinations_with_replacement(range(len(names)), 2)
        titles = {
            (i, j): f"Strain {names[i]}" if i == j else f"Shear {names[i]} and {names[j]}" for i, j in pairs
        }
        maps = {
            title: shown.middle(fields["strain"], slice(i, i + 1), slice(j, j + 1))
            for (i, j), title in titles.items()
        }
        figures.append(_signed(maps, sample))
    figures += [_further(name, values, scan, shown) for name, values in (outcome.extras or {}).items()]
    return "".join(figures)


def _further(name: str, values: Sliceable, scan: ScanInfo, shown: Selection) -> str:
    """Return the figure of another package's array, if it is an image or a sequence of images."""
    if values.shape == scan.sequence_shape:
        return _signed({name: shown.middle(values)})
    if values.shape == scan.sequence_shape[1:]:
        return _signed({name: magnitude(_middle_of_image(values))[None]})
    return ""


def _middle_of_image(image: Sliceable) -> NDArray:
    """Return an image as it is, or the middle slice of a volume."""
    middle = [slice(n // 2, n // 2 + 1) for n in image.shape[:-2]]
    return fetch(image, *middle).reshape(image.shape[-2:])


def _signed(maps: dict[str, NDArray], where: NDArray | None = None) -> str:
    """Return figures on one scale, with grey for 0."""
    maps = {caption: np.nan_to_num(frames) for caption, frames in maps.items()}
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
        return chart(RAW_MEAN, "frame", [t + 1 for t in shown.frames], curves)
    return chart(RAW_MEAN, "seconds", seconds[shown.frames].tolist(), curves, whole_steps=False)


def _event_times(times: Sliceable, in_seconds: bool) -> str:
    values = _middle_of_image(times)
    if np.isnan(values).all():
        return "<p>No pixel of the middle slice has an event.</p>"
    first = float(np.nanmin(values))
    last = float(np.nanmax(values))
    black = first - (last - first or 1) * EARLIEST / (1 - EARLIEST)
    ends = " to ".join(f"{round(end, 3):.12g}" for end in (first, last))
    caption = f"Event times from {ends} {'s' if in_seconds else 'views'}; black is none"
    return figure(caption, np.nan_to_num(values - black)[None], Greys(0, last - black))
