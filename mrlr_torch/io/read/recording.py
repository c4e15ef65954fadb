"""The `Recording`: what a file says about an X-ray scan. Formats make one, and `Layout` adds options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import VectorBeam


class Reading(NamedTuple):
    """One interpretation of the geometry that a file states, since scanners disagree on signs.

    A file may have several readings, and the run takes the one that fits the views.

    Attributes:
        setup: The fields of a `Setup`, such as the detector's roll, under this reading.
        sense: The factor on the file's angles, 1 or -1.
        note: What this reading takes the file to mean, for the log.
    """

    setup: Mapping[str, Any] = {}
    sense: int = 1
    note: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """What a file says about an X-ray scan, with the measurements still in the file.

    None means that the file does not say. Lengths are in mm, and rows and columns count as stored.
    The fields that `ReadOptions` also has mean the same there.

    Attributes:
        pieces: The stored arrays of measurements. Of several, each is one frame.
        order: The names of those arrays' axes, from `AXES`.
        angles: One angle for each view, or for each view of a frame.
        frame_views: `(frames, views)`. The numbers of each frame's views, with -1 to fill up a short frame.
        phase_frames: The number of frames into which the views are sorted by their phase.
        name: The name of the file or the entry.
        times: The seconds at which each view was taken, from any origin.
        exposure: The share of its step in angle over which each view is exposed, from 0 to 1. A format
            gives it only if the file says that the stage turned while the detector was exposed.
        signal: A load or the like, logged with each view.
        position: The positions of the sample's stages, by their names.
        projected: Which of the file's images are projections, if flats and darks lie among them.
        flat_places: For each flat, the number of projections that were taken before it.
        shifts: `(views, 2)`. The rows and columns by which to move each flat-corrected view.
        unsigned: Whether the signs of `shifts` are unknown, and have to be found from the views.
        view_shifts: `(views, 2)`. The columns and rows by which each view shows the sample displaced.
            Unlike `shifts`, they go into the geometry, so that no view is interpolated.
        volume: Whether to read every row by default, and not only the middle one.
        axis: The centre of rotation as a column, or "auto" for scanners that do not centre the axis.
        source_offset: The source's offset across the beam, as in `DivergentBeam`.
        plane_row: The row that is level with the source.
        mirrored: Whether the bins count the other way than a geometry's.
        upside_down: Whether the rows count the other way than a geometry's.
        readings: The ways in which the geometry may depart from a plain circle, the likeliest first.
        lacking: The name of an option that the user has to give for this file, and the reason.
        vectors: The pose of each view, in place of the angles and distances. Their sizes of detector and
            image are placeholders.
        curved: Whether the detector is an arc about the source.
        unit: The unit of the file's lengths, if that is not mm.
        reference: The ground truth of each frame, for scoring.
        movie: `(states, *space)`. The true object, in states that each last for an equal share of the views.
        metadata: Notes for `mrlr info`, such as the format and the sample's name.
    """

    pieces: Sequence[Any]
    order: tuple[str, ...] | None
    angles: NDArray | None
    angle_unit: str | None
    views_per_frame: Sequence[int] | None = None
    frame_views: NDArray | None = None
    phase_frames: int | None = None
    name: str = ""
    phase: Any = None
    times: NDArray | None = None
    exposure: float | None = None
    signal: NDArray | None = None
    position: Mapping[str, float] = field(default_factory=dict)
    projected: NDArray | None = None
    values: str | None = None
    flats: Any = None
    flat_places: NDArray | None = None
    darks: Any = None
    ray_weights: Any = None
    shifts: NDArray | None = None
    unsigned: bool = False
    view_shifts: NDArray | None = None
    volume: bool = False
    detector_pixel: float | None = None
    source_origin: float | None = None
    origin_detector: float | None = None
    axis: float | str | None = None
    source_offset: float = 0.0
    plane_row: float | None = None
    mirrored: bool = False
    upside_down: bool = False
    readings: Sequence[Reading] = (Reading(),)
    lacking: tuple[str, str] | None = None
    vectors: VectorBeam | None = None
    curved: bool = False
    unit: str | None = None
    size: tuple[int, ...] | None = None
    pixel_size: float | None = None
    reference: Any = None
    movie: Any = None
    metadata: Mapping[str, str] = field(default_factory=dict)


def of_projections(values: NDArray, projected: NDArray[np.bool_] | None) -> NDArray:
    """Return the projections' values, from a list that may have one for each flat and dark too."""
    return values if projected is None or values.size != projected.size else values.ravel()[projected]
