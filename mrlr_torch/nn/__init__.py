"""Networks of the solver's own steps, the call of any network, and a loss that needs no truth."""

from mrlr_torch.nn.block import Block
from mrlr_torch.nn.calling import apply
from mrlr_torch.nn.losses import held_out_loss
from mrlr_torch.nn.unrolled import Unrolled

__all__ = ["Block", "Unrolled", "apply", "held_out_loss"]
