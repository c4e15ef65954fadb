"""The turn that a continuously rotating stage makes while a view is exposed."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry.poses import position_slice, turned_about_z

SUB_STEP_PIXELS = 2.0
"""The rim of the image moves by at most this many pixels from one sub-angle to the next.

A pixel and a bin together blur by about as much, so the sub-angles merge into an even smear.
"""


class Exposure(NamedTuple):
    """The rotation during each view's exposure. A view's pose is that of the middle of its exposure.

    Attributes:
        turn_rad: The angle through which the stage turns during one exposure.
        axis: The x and y of the rotation axis, counted from the image's centre.
    """

    turn_rad: float
    axis: tuple[float, float] = (0.0, 0.0)

    def sub_angles(self, half_width: float, pixel_size: float) -> NDArray:
        """Return the angles, counted from a view's own, whose sharp projections average to the blurred one.

        Args:
            half_width: Half the side of the image.
            pixel_size: The edge of its pixels, in the same unit.

        >>> Exposure(0.3).sub_angles(half_width=20, pixel_size=1).round(2)
        array([-0.1,  0. ,  0.1])
        """
        smear_pixels = self.turn_rad * (half_width + math.hypot(*self.axis)) / pixel_size
        count = max(1, math.ceil(smear_pixels / SUB_STEP_PIXELS))
        return self.turn_rad * (np.arange(count) - (count - 1) / 2) / count

    def turned_poses(self, poses: NDArray, angle_rad: float, parallel: bool) -> NDArray:
        """Return poses `(frames, views, 4, 3)` turned about the rotation axis by this angle."""
        origin = np.zeros((4, 3))
        origin[position_slice(parallel), :2] = self.axis
        angles = np.full(poses.shape[:2], angle_rad)
        return origin + turned_about_z(np, (poses - origin).transpose(2, 3, 0, 1), angles)

    def seen_from(self, centre: NDArray) -> "Exposure":
        """Return the same exposure for an image whose centre has moved to this x and y."""
        x, y = np.subtract(self.axis, centre).tolist()
        return self._replace(axis=(x, y))
