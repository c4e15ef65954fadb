"""The motion of a scan as plain arrays, which are enough for a motion-compensated reconstruction."""

from typing import NamedTuple

from torch import Tensor


class Motion(NamedTuple):
    """The motion that `estimate_motion` has found.

    Attributes:
        displacement: The point whose mean position is pixel p lies at p + displacement[t] in frame t, in
            pixels along each axis. `(T, ndim, *space)`, with a margin for points that move into the image.
        drift: The change within each frame, shaped like the sinogram: what the motion adds to each view,
            compared with the time of its frame. Less this, the views of a frame all show one instant.
    """

    displacement: Tensor
    drift: Tensor
