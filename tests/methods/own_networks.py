"""Networks as a user writes them, in a file that a factory can name."""

import torch
from torch import nn

import mrlr_torch as mrlr


class Landweber(nn.Module):
    """Gradient steps, each with a learned correction. Its spectral norm keeps it from being pickled."""

    def __init__(self, iterations=40):
        super().__init__()
        self.iterations = iterations
        self.layer = nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 1, 3, padding=1, bias=False))
        self.gain = nn.Parameter(torch.tensor(1e-3))

    def forward(self, data, operator):
        x = 0 * operator.adjoint(data)
        for _ in range(self.iterations):
            x = (x + 1.8 * operator.adjoint(data - operator(x)) / operator.norm() ** 2).relu()
            x = x + self.gain * self.layer(x.reshape(-1, 1, *x.shape[-2:])).view_as(x)
        return x


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.utils.spectral_norm(nn.Conv2d(1, 1, 1))
        self.norm = nn.BatchNorm2d(1)

    def forward(self, x):
        return 1e-3 * self.norm(self.layer(x)) if x.sum() > 0 else 0 * x


class Pixelwise(mrlr.priors.Norm):
    def forward(self, z, weight):
        return weight * z.norm(dim=-self.ndim - 1).sum()

    def project(self, z, weight):
        return z * weight / z.norm(dim=-self.ndim - 1, keepdim=True).maximum(weight)


def branching():
    return mrlr.nn.Unrolled(iterations=8, block=mrlr.nn.Block(Branching()))


def with_own_prior():
    weight = nn.Parameter(torch.tensor(1e-3))
    return mrlr.nn.Unrolled(prior=mrlr.priors.Penalty(Pixelwise(), None, weight), iterations=8)
