"""The back end for views that are exposed while the stage turns."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from mrlr_torch.operators.projection.backends import Backend


class Blurred:
    """The mean of the sharp projections at several sub-angles, and its adjoint.

    The sub-angles are taken in turn, so their number costs time, and hardly any memory.

    Args:
        sharp: A back end for each sub-angle.
    """

    def __init__(self, sharp: Sequence[Backend]) -> None:
        self.sharp = sharp

    def project(self, images: Tensor) -> Tensor:
        return self._mean(each.project(images) for each in self.sharp)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._mean(each.backproject(sinograms) for each in self.sharp)

    def _mean(self, terms: Iterator[Tensor]) -> Tensor:
        total = next(terms)
        for term in terms:
            total += term
        return total.div_(len(self.sharp))
