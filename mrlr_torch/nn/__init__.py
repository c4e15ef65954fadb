"""Networks that are made of the solver's own steps, and the loss that trains them without a truth."""

from mrlr_torch.nn.block import Block
from mrlr_torch.nn.losses import held_out_loss
from mrlr_torch.nn.unrolled import Unrolled

__all__ = ["Block", "Unrolled", "held_out_loss"]
