"""Networks made of the solver's own steps."""

from mrlr_torch.nn.unrolled import Unrolled

__all__ = ["Unrolled"]
