"""Priors: weighted norms of linear maps of the image sequence."""

from mrlr_torch.priors.base import Penalty, Prior
from mrlr_torch.priors.named import FTVNNR, GLR, LLR, MRLR, TNN, TV, Denoiser, LPlusS
from mrlr_torch.priors.norms import GroupNorm, Huber, L1Norm, Norm, NuclearNorm, SubbandNuclearNorm
from mrlr_torch.priors.reweighting import Reweighted
from mrlr_torch.priors.thresholding import svt

__all__ = [
    "FTVNNR",
    "GLR",
    "LLR",
    "MRLR",
    "TNN",
    "TV",
    "Denoiser",
    "GroupNorm",
    "Huber",
    "L1Norm",
    "LPlusS",
    "Norm",
    "NuclearNorm",
    "Penalty",
    "Prior",
    "Reweighted",
    "SubbandNuclearNorm",
    "svt",
]
