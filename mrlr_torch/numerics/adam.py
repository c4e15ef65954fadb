"""Run Adam (Kingma and Ba, ICLR 2015) on gradients that the caller has worked out."""

import torch
from torch import Tensor


class Adam:
    """Adam for one tensor, which it moves in place.

    `torch.optim.Adam` would import torch's compiler, which takes seconds.

    Args:
        values: The tensor to optimise.
        momenta: The decay rates β₁ and β₂ of the running means of the gradient and of its square.
        floor: ε, which is added to the root of the mean square before the division.
    """

    def __init__(self, values: Tensor, momenta: tuple[float, float], floor: float = 1e-8) -> None:
        self.values = values
        self.momenta = momenta
        self.floor = floor
        self.means = torch.zeros_like(values)
        self.squares = torch.zeros_like(values)
        self.count = values.new_zeros((), dtype=torch.float32)

    def step(self, gradient: Tensor, rate: float) -> None:
        """Make one step at the learning `rate`.

        It calls torch's fused kernel directly, since the optimiser's sorting of tensors takes longer than the
        kernel does.
        """
        self.count += 1
        torch._fused_adam_(
            [self.values.detach()],
            [gradient.contiguous()],
            [self.means],
            [self.squares],
            [],
            [self.count],
            amsgrad=False,
            beta1=self.momenta[0],
            beta2=self.momenta[1],
            lr=rate,
            weight_decay=0,
            eps=self.floor,
            maximize=False,
        )
