"""A recording is what a file says about an X-ray scan. Formats fill it in, and `Layout` applies options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import VectorBeam


class Reading(NamedTuple):
    """This is one way to take what a file says of its orbit, where its signs are not agreed on.

    Attributes:
        setup: Fields of a `Setup`.
        sense: A factor on the angles.
        note: What it takes the file to mean.
    """

    setup: Mapping[str, Any] = {}
    sense: int = 1
    note: str = ""


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """None means that the file does not say. Lengths are in mm; rows and columns count as stored.

    The fields that `ReadOptions` also has mean the same there.

    Attributes:
        pieces: The stored arrays. Several are one frame each.
        order: The names of their axes.
        angles: One for each view, or for each view of a frame.
        frame_views: `(frames, views)`. The numbers of each frame's views, with -1 to fill up a short frame.
        phase_frames: The number of frames into which the views are sorted by their phase.
        name: The name of the file or the entry.
        times: The seconds at which each view was taken, from any origin.
        signal: A load or the like, logged with each view.
        position: Where the sample's stages stand, by their names.
        projected: Which of the file's images are projections, where flats and darks lie among them.
        flat_places: For each flat, the number of projections that were taken before it.
        shifts: `(views, 2)`. The rows and columns by which to move each flat-corrected view.
        unsigned: Whether the views have to tell the signs of those.
        volume: Whether to read every row by default, and not only the middle one.
        axis: The column that the file states, or "auto" for scanners that do not centre it.
        source_offset: As in `DivergentBeam`.
        plane_row: The row that the source's plane meets.
        mirrored: Whether the bins count the other way than a geometry's.
        upside_down: Whether the rows count the other way than a geometry's.
        readings: What the orbit may be beyond a circle, the likeliest first.
        lacking: The option that the file calls for and does not fill in, and why.
        vectors: They stand in place of the angles and distances, with any sizes.
        curved: Whether the detector is an arc about the source.
        unit: The unit of its lengths, if that is not mm.
        movie: `(states, *space)`. The true object, in states that each last for an equal share of the views.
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
