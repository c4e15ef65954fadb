"""The kinds of total variation, as the kernels of both devices take them. Images are `(A, B, C, W)`."""

from typing import NamedTuple


class Variation(NamedTuple):
    """A kind of total variation, which is a sum of the magnitudes of forward differences.

    Attributes:
        first: The first axis along which differences are taken.
        axes: How many axes have differences, from that one on.
        isotropic: Whether the differences at a pixel form one vector, whose length counts.
        periodic: Whether axis 1 wraps round.
    """

    first: int
    axes: int
    isotropic: bool
    periodic: bool
