"""Read Zeiss Xradia .txrm, from a Versa's cone or an Ultra's parallel beam. Both turn against our angles."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.xradia import Streams
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.trajectory import travelling
from mrlr_torch.io.read.tree import Tree
from mrlr_torch.numerics.blocks import Lazy

DATA = "images"

_TOMOGRAPHY = 0  # a code of AcquisitionMode
_CONE = 1  # a code of XrayGeometry
_MM_PER_MICRON = 1e-3

_HEIGHT_SLACK_PIXELS = 2
"""How far the stage's height may change, beyond the dither that the shifts undo, and be no helix."""

_DISTANCE_SLACK_SHARE = 1e-3
"""The share by which a distance may change in a scan. That alters the magnification by under a pixel."""


def recognises(node: Any) -> bool:
    """Return whether a node is the streams of a Zeiss Xradia file."""
    return isinstance(node, dict) and isinstance(node.get("streams"), Streams)


def describe(node: Tree) -> Recording:
    """Return what a Zeiss file says about its scan."""
    streams = node["streams"]
    images = node[DATA]
    views, _, bins = images.shape
    if streams.integer("ImageInfo/MosiacRows", 1) * streams.integer("ImageInfo/MosiacColumns", 1) > 1:  # sic
        raise InputError("its images are mosaics, which are not read; give a scan of one field")
    if (mode := streams.integer("ImageInfo/AcquisitionMode")) != _TOMOGRAPHY:
        raise InputError(f"its AcquisitionMode is {mode}, so it is not a scan; give the tomography's .txrm")
    stated_pixel = float(_each_view(streams, "ImageInfo/PixelSize", 1)[0])
    pixel = _MM_PER_MICRON * require_number("ImageInfo/PixelSize", stated_pixel, above=0)  # on the axis
    shifts = np.stack([_each_view(streams, f"Alignment/{name}-Shifts", views) for name in "YX"], 1)
    heights = _MM_PER_MICRON * _each_view(streams, "ImageInfo/YPosition", views)
    steady = np.polyval(np.polyfit(range(views), heights, min(1, views - 1)), range(views))  # less the dither
    tolerance = pixel * (np.ptp(shifts[:, 0]) + _HEIGHT_SLACK_PIXELS)
    readings = travelling("the sample's height", steady, 2, tolerance)
    centres = (_each_view(streams, f"{name}/CenterShift", 1)[0] for name in ("AutoRecon", "ReconSettings"))
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        # `0 - x` never gives -0.0, which would change a checkpoint's digest.
        angles=0 - streams.values("ImageInfo/Angles")[:views].astype(float),
        angle_unit="deg",
        values="counts",
        flats=_references(streams),
        shifts=shifts if shifts.any() else None,
        axis=next((float((bins - 1) / 2 - shift) for shift in centres if shift), None),
        readings=readings,
        metadata={"format": "Zeiss Xradia"},
        **_beam(streams, views, pixel),
    )


def _beam(streams: Streams, views: int, pixel: float) -> dict[str, Any]:
    """Return the fields of a `Recording` for the beam. `pixel` is a pixel's edge at the axis, in mm."""
    before, behind = (np.abs(_each_view(streams, f"ImageInfo/{end}toRADistance", views)) for end in "SD")
    if streams.integer("ImageInfo/XrayGeometry", _CONE if before.any() else 0) != _CONE:
        return {"detector_pixel": pixel}
    source = require_number("ImageInfo/StoRADistance", float(before[0]), above=0)
    detector = float(behind[0])
    for name, distances, span in ("source", before, source), ("detector", behind, source + detector):
        if np.ptp(distances) > _DISTANCE_SLACK_SHARE * span:
            raise InputError(
                f"the {name} moves by {np.ptp(distances):.3g} mm; save the views with their vectors"
            )
    magnified = pixel * (1 + detector / source)
    return {"source_origin": source, "origin_detector": detector, "detector_pixel": magnified}


def _each_view(streams: Streams, name: str, views: int) -> NDArray:
    """Read a stream of one number for each view, or for all. An absent one gives zeros."""
    values = streams.values(name)[:views].astype(float)
    if 1 < len(values) < views or not np.isfinite(values).all():
        raise InputError(f"{name} has {np.isfinite(values).sum()} numbers for {views} views; is it damaged?")
    return np.broadcast_to(values if len(values) else 0.0, views)


def _references(streams: Streams) -> Lazy | None:
    """Return the flats, which are several that were taken during the scan, or one."""
    if streams.integer("ImageInfo/OriginalDataRefCorrected"):
        return None
    several: list[str] = []
    while streams.file.exists(name := f"MultiReferenceData/Image{len(several) + 1}"):
        several.append(name)
    for storage, names in (("ReferenceData", ["ReferenceData/Image"]), ("MultiReferenceData", several)):
        if names and streams.file.exists(names[0]):
            kinds = (f"{storage}/DataType", f"{storage}/ImageInfo/DataType")
            return streams.images(names, next(filter(streams.file.exists, kinds), "ImageInfo/DataType"))
    return None
