"""Linear operators with exact adjoints, as torch modules."""

from mrlr_torch.operators.base import Diagonal, Identity, OpaqueOperator, Operator
from mrlr_torch.operators.differences import Gradient, TimeDifference
from mrlr_torch.operators.matrix import Matrix
from mrlr_torch.operators.mri import CartesianMRI
from mrlr_torch.operators.pair import Pair
from mrlr_torch.operators.patches import Patches
from mrlr_torch.operators.projection import Projector
from mrlr_torch.operators.stack import Stack
from mrlr_torch.operators.warp import Warp
from mrlr_torch.operators.wavelet import Wavelet

__all__ = [
    "CartesianMRI",
    "Diagonal",
    "Gradient",
    "Identity",
    "Matrix",
    "OpaqueOperator",
    "Operator",
    "Pair",
    "Patches",
    "Projector",
    "Stack",
    "TimeDifference",
    "Warp",
    "Wavelet",
]
