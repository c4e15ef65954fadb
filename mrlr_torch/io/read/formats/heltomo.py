"""Read the MATLAB struct of the Helsinki Tomography Toolbox, or an array of them with one for each frame."""

from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.text import millimetres
from mrlr_torch.io.read.tree import Tree, number, text, whole

DATA = "sinogram"


def recognises(node: Any) -> bool:
    """Return whether a node is a HelTomo structure."""
    first = node[0] if isinstance(node, list) and node else node
    return isinstance(first, dict) and DATA in first and isinstance(first.get("parameters"), dict)


def describe(node: Tree | list[Tree]) -> Recording:
    """Return what a HelTomo structure says about its scan."""
    frames = node if isinstance(node, list) else [node]
    parameters = frames[0]["parameters"]
    volume = text(frames[0].get("type", f"{len(frames[0][DATA].shape)}D")).lower() == "3d"
    lengths = {_lengths(frame["parameters"]) for frame in frames}
    if len(lengths) > 1:
        raise InputError("the distances or the pixel size differ between its frames")
    source_origin, source_detector, pixel = lengths.pop()
    angles = [whole(frame["parameters"].get("angles", [])).ravel() for frame in frames]
    sinograms = [frame[DATA] for frame in frames]
    notes = {key: note for key, note in parameters.items() if isinstance(note, str)}
    return Recording(
        pieces=[data[None] if len(data.shape) == 1 else data for data in sinograms],
        order=("bins", "views", "rows") if volume else ("views", "bins"),
        angles=np.concatenate(angles) if len(angles[0]) else None,
        angle_unit="deg",
        volume=volume,
        detector_pixel=pixel,
        source_origin=source_origin,
        origin_detector=source_detector - source_origin,
        metadata={"format": "HelTomo"} | notes,
    )


def _lengths(parameters: Tree) -> tuple[float, float, float]:
    """Return the distances from the source to the axis and the detector, and a pixel's edge, in mm."""
    source_origin, source_detector = (
        require_number(f"parameters.{name}", number(parameters, name), above=0)
        for name in ("distanceSourceOrigin", "distanceSourceDetector")
    )
    # In newer files pixelSize is the size before binning, so it comes last.
    magnification = source_detector / source_origin
    factors = {
        "pixelSizePost": 1,
        "effectivePixelSizePost": magnification,
        "effectivePixelSize": magnification,
    }
    name = next((name for name in factors if name in parameters), "pixelSize")
    pixel = require_number(f"parameters.{name}", number(parameters, name), above=0) * factors.get(name, 1)
    mm = millimetres(text(parameters.get("distanceUnit", ""))) or 1
    return mm * source_origin, mm * source_detector, mm * pixel
