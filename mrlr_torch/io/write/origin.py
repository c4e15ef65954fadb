"""Where a result lies in its scan's field of view, so that viewers can overlay a region and an overview."""

import numpy as np

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.poses import BIN, ROW
from mrlr_torch.io.read.layout import Layout


def origin_of(layout: Layout, g: Geometry) -> list[float]:
    """Return the place of an image's first pixel along each of its axes, in the geometry's unit.

    It counts from the first pixel of the plain grid, which is centred on the axis and has a pixel for each
    stored column and a slice for each stored row. So it is the same frame for every result of one file.
    """
    crop = layout.crop
    stack = layout.stacks[0]
    x, y, z = np.r_[layout.options.image_centre() if layout.options.centre is not None else (), 0, 0, 0][:3]
    pitch = g.detector_pixel / g.magnification / crop.binning
    centre = [-y, x]  # y grows towards the first row
    widths = [stack.length("bins") * pitch] * 2
    if g.rows is not None:
        pose = g.take([0]).all_poses()[0, 0]
        row_pitch = pitch * np.linalg.norm(pose[ROW]) / np.linalg.norm(pose[BIN])
        rows = crop.wanted or crop.rows
        rows_off = (rows.start + rows.stop - stack.length("rows")) / 2 * (-1) ** layout.recording.upside_down
        centre.insert(0, z + rows_off * row_pitch)
        widths.insert(0, stack.length("rows") * row_pitch)
    first = np.array(centre) - (np.array(g.image_shape) - 1) / 2 * g.pixel_size
    return (first + (np.array(widths) - pitch) / 2).round(9).tolist()
