"""Read a scan that is still being written as far as it goes."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.tree import whole
from mrlr_torch.numerics.blocks import Index, Lazy

log = logging.getLogger(__name__)

_LISTS = ("angles", "times", "signal", "phase")
"""The fields of a `Recording` that have a number for each view."""


def as_far_as_written(recording: Recording) -> Recording:
    """Return the first views of an unfinished file: those that have an image and an entry in each list.

    A list may lag behind the images, or may have been written in advance for all the planned views.
    """
    images = recording.pieces[0]
    order = recording.order or (("views", "bins") if len(images.shape) == 2 else ("",))
    if len(recording.pieces) > 1 or order[0] != "views":
        log.warning("%s is still being written, or was never closed, so it may lack views", recording.name)
        return recording
    lists = {}
    for name in _LISTS:
        if (values := getattr(recording, name)) is not None:
            lists[name] = _of_projections(whole(values).ravel(), recording.projected)
    count = min([images.shape[0], *map(len, lists.values())])
    if not count:
        raise InputError("it is still being written, and has no view with its angle yet; try again later")
    log.warning(
        "%s is still being written, or was never closed, so only its first %d views are read",
        *(recording.name, count),
    )
    cut: dict[str, Any] = {name: values[:count] for name, values in lists.items()}
    if recording.projected is not None:
        cut["projected"] = recording.projected[: np.flatnonzero(recording.projected)[count - 1] + 1]
    if recording.flat_places is not None:
        cut["flat_places"] = recording.flat_places.clip(max=count)
    return replace(recording, pieces=[_first(images, count)], **cut)


def _of_projections(values: NDArray, projected: NDArray[np.bool_] | None) -> NDArray:
    """Return the projections' values, from a list of any length that counts the flats and darks too."""
    if projected is None or len(values) == projected.sum():
        return values
    return values[: len(projected)][projected[: len(values)]]


def _first(images: Any, count: int) -> Lazy:
    def fetch(index: Index) -> NDArray:
        return np.asarray(images[slice(*index[0].indices(count)), *index[1:]])

    return Lazy((count, *images.shape[1:]), images.dtype, fetch)
