"""The priors that have names in the literature.

Weights are for the data term ½|A x - m|² / |A|². So the weight of a norm has the image's unit, and scales
with the image.
"""

from typing import Any

from torch import Tensor, nn

from mrlr_torch.errors import require_count
from mrlr_torch.operators.base import Operator
from mrlr_torch.operators.copies import Shifts
from mrlr_torch.operators.cosine import CosineSlices
from mrlr_torch.operators.differences import Gradient, TimeDifference
from mrlr_torch.operators.patches import Size
from mrlr_torch.operators.wavelet import Wavelet
from mrlr_torch.priors.base import Penalty, Split, Sum, Weight
from mrlr_torch.priors.norms import (
    Denoising,
    GroupNorm,
    L1Norm,
    NuclearNorm,
    SliceNuclearNorm,
    SubbandNuclearNorm,
)

SPAN = 64
"""The most frames in a patch, by default. Blocks of frames keep the cost in proportion to a scan's length."""


def _spin(shifts: int, period: tuple[int, ...], block: int = 1) -> Operator | None:
    """Return the operator for cycle spinning over so many grids, or None for a single grid.

    The grids are spaced evenly along the diagonal of `period`, in whole blocks of pixels, and then moved
    within a block. Their places within it follow a Gray code from axis to axis, so that four grids have all
    parities of two axes.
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


def _is_plain_zero(weight: Weight) -> bool:
    """Tell whether a weight is the number 0. A tensor of zeros may yet be trained."""
    return isinstance(weight, int | float) and weight == 0


class GLR(Penalty):
    r"""Global low rank, $w \lVert C x \rVert_\ast$. The Casorati matrix $C x$ has a column for each frame.

    Args:
        weight: $w$, in the image's unit.
        span: The most frames in a matrix. None is all of them.
    """

    def __init__(self, weight: Weight = 1.0, *, span: int | None = None) -> None:
        super().__init__(NuclearNorm(span=span), None, weight)


class LLR(Penalty):
    r"""Locally low rank: the sum of the nuclear norms of the image's patches.

    $$w \sum_k \lVert C P_k x \rVert_\ast$$

    The method is that of Trzasko and Manduca (Proceedings of the ISMRM 19, 2011).

    Args:
        weight: $w$, in the image's unit. A map gives each patch the mean of its pixels' weights.
        patch: The side of a patch in pixels, or a tuple with a side for each spatial axis.
        shifts: Average the penalty over this many shifted grids (cycle spinning).
        span: The most frames in a patch. None is all of them, whose cost grows with their square.
    """

    def __init__(
        self, weight: Weight = 0.1, patch: Size = 8, *, shifts: int = 1, span: int | None = SPAN
    ) -> None:
        norm = NuclearNorm(patch, span)
        super().__init__(norm, _spin(shifts, norm.patch), weight)


class MRLR(Penalty):
    r"""Multiresolution low rank: the sum of the nuclear norms of the patches of each wavelet subband.

    $$w \sum_k \lVert C P_k W x \rVert_\ast$$

    $W$ is the wavelet transform, $P_k$ takes patch $k$, and $C$ makes a column of each frame. The method is
    that of Heikkilä (SSVM 2025, arXiv 2502.20977).

    Args:
        weight: $w$, in the image's unit. Give one number, or one for each level from the finest and a last
            one for the approximation. A map is laid over the coefficients as `Wavelet` arranges them, and
            each patch takes its mean.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        levels: The number of levels of the wavelet transform.
        patch: A size in coefficients, which is a number or a tuple; or a list with an entry for each level
            and one for the approximation. An entry is a size, or a list with a size for each subband.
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


class TNN(Penalty):
    r"""The tensor nuclear norm of the patches of each wavelet subband, with a cosine transform in time.

    $$w \sum_k \sum_f \lVert (P_k W D x)_f \rVert_\ast$$

    $D$ is the orthonormal DCT-II over all frames. The patch $k$ of each frequency $f$ is a matrix with the
    image's rows and columns, so the prior favours few frequencies, each with straight edges or smooth shapes.
    In a volume each slice of the coefficients has its own patches.

    Args:
        weight: $w$, in the image's unit: one number, or one for each level and one for the approximation.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        levels: The number of levels of the wavelet transform.
        patch: The side of a patch, in coefficients.

    >>> import torch
    >>> TNN(0.1).prox(torch.rand(6, 30, 32)).shape
    torch.Size([6, 30, 32])
    """

    def __init__(self, weight: Weight = 0.01, wavelet: str = "db3", levels: int = 2, patch: int = 8) -> None:
        transform = CosineSlices() @ Wavelet(wavelet, levels)
        super().__init__(SliceNuclearNorm(levels, patch), transform, weight)


class TV(Sum):
    r"""Total variation in space and time.

    $$\text{weight} \sum |\nabla x| + \text{time} \sum |x_{t+1} - x_t|$$

    Either weight may be a map that broadcasts to the images, with a weight for the differences from each
    pixel to the next. A weight that is the number 0 leaves its term out.

    Args:
        weight: The weight of the differences within each frame, in the image's unit.
        time: The weight of the differences from frame to frame, in the image's unit.
        isotropic: Whether $|\nabla x|$ is the gradient's length. Otherwise it is the sum of the magnitudes of
            its components.
        periodic: Whether the first frame follows the last.
    """

    def __init__(
        self, weight: Weight = 0.005, time: Weight = 0.0, *, isotropic: bool = True, periodic: bool = False
    ) -> None:
        parts = [
            (GroupNorm() if isotropic else L1Norm(), Gradient(), weight),
            (L1Norm(), TimeDifference(periodic=periodic), time),
        ]
        penalties = [Penalty(norm, operator, w) for norm, operator, w in parts if not _is_plain_zero(w)]
        super().__init__(*penalties)


class FTVNNR(Sum):
    r"""Global low rank plus total variation in space.

    $$\text{weight} \lVert C x \rVert_\ast + \text{tv} \sum |\nabla x|$$

    The functional is that of Yao, Xu, Huang and Huang (Medical Image Analysis 44, 2018).

    Args:
        weight: The weight of the nuclear norm, in the image's unit.
        tv: The weight of the total variation, in the image's unit.
        isotropic: As in `TV`.
        span: The most frames in a matrix. None is all of them.
    """

    def __init__(
        self, weight: Weight = 5.0, tv: Weight = 0.001, *, isotropic: bool = True, span: int | None = None
    ) -> None:
        super().__init__(GLR(weight, span=span), TV(tv, isotropic=isotropic))


class LPlusS(Split):
    r"""Low rank plus sparse: the sequence is split into a low-rank part and one that is sparse in wavelets.

    $$\min_{L + S = x} \text{weight} \lVert C L \rVert_\ast + \text{sparse} \lVert W S \rVert_1$$

    The model is that of Gao et al. (Physics in Medicine and Biology 56, 2011) and of Otazo, Candès and
    Sodickson (Magnetic Resonance in Medicine 73, 2015). `Result.components` holds $S$.

    Args:
        weight: The weight of the nuclear norm of $L$, in the image's unit.
        sparse: The weight of the wavelet coefficients of $S$, in the image's unit.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        levels: The number of levels of the wavelet transform.
        span: The most frames in a matrix. None is all of them.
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
    """A plug-and-play prior, which a denoiser defines.

    If the denoiser projects onto a convex set, the prior is weight / 2 times the squared distance from that
    set. For other denoisers nothing guarantees convergence.

    Args:
        denoiser: A module that gets and returns `(batch, T, *space)`, so the frames are its channels.
        weight: The prior's strength beside the data term. It has no unit.
        sigma: The noise level for a denoiser that has the argument `sigma`, in the image's unit. The denoiser
            gets it as `(batch,)`. An `nn.Parameter` is trained.
    """

    def __init__(
        self, denoiser: nn.Module, weight: Weight = 0.1, *, sigma: float | Tensor | None = None
    ) -> None:
        super().__init__(Denoising(denoiser, sigma), None, weight)
