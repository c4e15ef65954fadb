"""These priors have names in the literature.

Weights are for the data term ½|A x - m|² / |A|², so they scale with the image.
"""

from typing import Any

from torch import nn

from mrlr_torch.errors import require_count
from mrlr_torch.operators.base import Operator
from mrlr_torch.operators.copies import Shifts
from mrlr_torch.operators.differences import Gradient, TimeDifference
from mrlr_torch.operators.patches import Size
from mrlr_torch.operators.wavelet import Wavelet
from mrlr_torch.priors.base import Penalty, Split, Sum, Weight
from mrlr_torch.priors.norms import Denoising, GroupNorm, L1Norm, NuclearNorm, SubbandNuclearNorm

SPAN = 64
"""Longer sequences are cut into blocks of frames, which keeps the cost in proportion to their length."""


def _spin(shifts: int, period: tuple[int, ...], block: int = 1) -> Operator | None:
    """Return grids spaced evenly along the diagonal of `period`, in whole blocks and then within one.

    Those places follow a Gray code from axis to axis, so that four grids have all parities of two axes.
    """
    if require_count("shifts", shifts) == 1:
        return None
    sides = period * 3 if len(period) == 1 else period
    offsets = []
    for k in range(shifts):
        places = [k, k ^ k >> 1, k ^ k >> 2]
        offsets.append(
            [k * n // shifts // block * block + p % block for n, p in zip(sides, places, strict=False)]
        )
    return Shifts(offsets)


class GLR(Penalty):
    r"""Global low rank is $w \lVert C x \rVert_\ast$. The matrix $C x$ has a column for each frame."""

    def __init__(self, weight: Weight = 1.0, *, span: int | None = None) -> None:
        super().__init__(NuclearNorm(span=span), None, weight)


class LLR(Penalty):
    r"""Local low rank is $w \sum_k \lVert C P_k x \rVert_\ast$. See `MRLR` for the options.

    It is the method of Trzasko and Manduca (Proceedings of the ISMRM 19, 2011).
    """

    def __init__(
        self, weight: Weight = 0.1, patch: Size = 8, *, shifts: int = 1, span: int | None = SPAN
    ) -> None:
        norm = NuclearNorm(patch, span)
        super().__init__(norm, _spin(shifts, norm.patch), weight)


class MRLR(Penalty):
    r"""Multiresolution low rank sums the nuclear norms of the patches of each wavelet subband.

    $$w \sum_k \lVert C P_k W x \rVert_\ast$$

    It is the method of Heikkilä (SSVM 2025, arXiv 2502.20977).

    Args:
        weight: One, or one for each level from the finest and a last one for the approximation. A map
            is laid over the coefficients as `Wavelet` arranges them, and each patch takes its mean.
        wavelet: An orthogonal wavelet of PyWavelets.
        levels: The wavelet transform has this many.
        patch: A size, which is a number or a tuple; or a list with an entry for each level and one for
            the approximation. An entry is a size, or a list with a size for each subband.
        shifts: Average the penalty over this many shifted grids (cycle spinning).
        span: The most frames in a patch. None is all of them, whose cost grows with their square.

    >>> import torch
    >>> prior = MRLR(weight=[1.0, 1.0, 0.5], patch=[(8, 4), 4, 4])
    >>> prior.prox(torch.rand(6, 30, 32)).shape
    torch.Size([6, 30, 32])
    """

    def __init__(
        self,
        weight: Weight = 1.0,
        wavelet: str = "db3",
        levels: int = 2,
        patch: Size | list[Any] = 64,
        *,
        shifts: int = 1,
        span: int | None = SPAN,
    ) -> None:
        transform = Wavelet(wavelet, levels)
        norm = SubbandNuclearNorm(levels, patch, span)
        spin = _spin(shifts, tuple(2 * n for n in norm.patch[0][0]), 2**levels)
        super().__init__(norm, transform if spin is None else transform @ spin, weight)


class TV(Sum):
    r"""This is total variation within each frame, and from frame to frame.

    $$\text{weight} \sum |\nabla x| + \text{time} \sum |x_{t+1} - x_t|$$

    $|\nabla x|$ is the gradient's length if `isotropic`, and otherwise the sum of its components'
    magnitudes. If `periodic`, the first frame follows the last. Either weight may be a map that broadcasts
    to the images, with a weight for the differences from each pixel to the next.
    """

    def __init__(
        self, weight: Weight = 0.005, time: Weight = 0.0, *, isotropic: bool = True, periodic: bool = False
    ) -> None:
        parts = [
            (GroupNorm() if isotropic else L1Norm(), Gradient(), weight),
            (L1Norm(), TimeDifference(periodic=periodic), time),
        ]
        super().__init__(
            *(Penalty(*part) for part in parts if not (isinstance(part[2], int | float) and part[2] == 0))
        )


class FTVNNR(Sum):
    r"""This is global low rank plus spatial total variation. See `TV` and `MRLR` for the options.

    $$\text{weight} \lVert C x \rVert_\ast + \text{tv} \sum |\nabla x|$$

    The functional is that of Yao, Xu, Huang and Huang (Medical Image Analysis 44, 2018).
    """

    def __init__(
        self, weight: Weight = 5.0, tv: Weight = 0.001, *, isotropic: bool = True, span: int | None = None
    ) -> None:
        super().__init__(GLR(weight, span=span), TV(tv, isotropic=isotropic))


class LPlusS(Split):
    r"""The sequence is a low-rank part plus one that is sparse in wavelets.

    $$\min_{L + S = x} \text{weight} \lVert C L \rVert_\ast + \text{sparse} \lVert W S \rVert_1$$

    The model is that of Gao et al. (Physics in Medicine and Biology 56, 2011) and of Otazo, Candès and
    Sodickson (Magnetic Resonance in Medicine 73, 2015).
    """

    def __init__(
        self,
        weight: Weight = 0.2,
        sparse: Weight = 0.08,
        wavelet: str = "db3",
        levels: int = 3,
        *,
        span: int | None = None,
    ) -> None:
        super().__init__(GLR(weight, span=span), Penalty(L1Norm(), Wavelet(wavelet, levels), sparse))


class Denoiser(Penalty):
    """This plug-and-play prior's module gets and returns `(batch, T, *space)`, with frames as its channels.

    If it projects onto a convex set, the prior is weight / 2 times the squared distance from that set.
    For other denoisers nothing guarantees convergence.
    """

    def __init__(self, denoiser: nn.Module, weight: Weight = 0.1) -> None:
        super().__init__(Denoising(denoiser), None, weight)
