"""Blocks get the residual, the iteration and the noise level, if they ask."""

import pytest
import torch
from torch import nn

import mrlr_torch as mrlr
from mrlr_torch.nn import Block, Unrolled
from mrlr_torch.operators import Identity
from tests.operators.exact import distance


class Watcher(nn.Module):
    def __init__(self):
        super().__init__()
        self.seen = []

    def forward(self, x, residual, iteration, sigma):
        self.seen.append((x, residual, iteration, sigma))
        return 0 * x


class Shrinker(nn.Module):
    """A denoiser that takes `sigma`: it shrinks the departure from a local mean by a multiple of that."""

    def forward(self, x, sigma):
        mean = (x + x.roll(1, -1) + x.roll(-1, -1) + x) / 4
        mean = (mean + mean.roll(1, -2) + mean.roll(-1, -2) + mean) / 4
        return x - (x - mean).clamp(*(3 * sign * sigma.view(-1, 1, 1, 1) for sign in (-1, 1)))


def test_the_residual_is_back_projected_and_in_the_unit_of_the_image():
    scans = [mrlr.phantom.simulate(size=16, views=24, window=8, step_deg=step) for step in (23.0, 31.0)]
    kept, _ = mrlr.ScanBatch(scans).hold_out()
    Unrolled(iterations=3, block=(watcher := Watcher()))(kept, scale=torch.tensor([2.0, 5.0]))
    assert [each[2] for each in watcher.seen] == [0, 1, 2]
    for scan, scale, x, residual in zip(kept, (2, 5), *watcher.seen[-1][:2], strict=True):
        A = scan.operator()
        assert (
            distance(residual, A.adjoint(scan.ray_weights * (scan.data / scale - A(x))) / A.norm() ** 2)
            < 1e-3
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_each_slice_gets_the_noise_level_of_its_sample(dtype):
    levels = torch.tensor([0.1, 0.4])
    noise = torch.randn(2, 3, 40, 40, dtype=dtype) * (2**0.5 if dtype.is_complex else 1)
    data = 2 * (5 + levels.view(2, 1, 1, 1) * noise) * (torch.rand(40) < 0.7)
    network = Unrolled(iterations=1, block=Block(watcher := Watcher()))
    network(data, 2 * Identity())
    network(data, 2 * Identity(), sigma=levels, scale=10.0)
    (x, residual, _, found), (*_, given) = watcher.seen
    expected = levels.repeat_interleave(len(x) // 2)
    assert residual.shape == x.shape
    assert torch.allclose(found, expected, rtol=0.08) and torch.allclose(given, expected / 10)


def test_an_argument_with_a_default_is_left_alone():
    class Optional(nn.Module):
        def forward(self, x, sigma=None, residual=True):
            assert sigma is None and residual is True
            return x + 1

    x = torch.rand(2, 4, 4)
    plain = Unrolled(iterations=1)(x, Identity())
    assert torch.allclose(
        Unrolled(iterations=1, block=Block(Optional()), residual=False)(x, Identity()), plain + 1
    )


@pytest.mark.parametrize("level", [0.01, 0.1])
def test_one_denoiser_serves_every_noise_level(level):
    truth = torch.zeros(3, 48, 48)
    truth[:, 24:] = 10 * level
    data = truth + level * torch.randn_like(truth)
    clean = Shrinker()(data[None], torch.tensor([level]))[0]
    prior = mrlr.Denoiser(Shrinker(), 1.0, sigma=(sigma := nn.Parameter(torch.tensor(level))))
    assert prior(data).item() == pytest.approx((data - clean).square().sum().item() / 2, rel=1e-4)
    assert torch.autograd.grad(prior(data), sigma)[0] > 0
    image = Unrolled(iterations=1, block=Shrinker(), residual=False)(data, Identity(), start=data)
    flat = slice(4, 20)
    assert image[:, flat].std() < 0.5 * data[:, flat].std()
    with pytest.raises(mrlr.InputError, match="takes a noise level"):
        mrlr.Denoiser(Shrinker())


def test_checkpoints_give_the_same_gradients():
    class Step(nn.Module):
        def __init__(self):
            super().__init__()
            self.gains = nn.Parameter(torch.tensor([0.1, 0.2, 0.3, 0.4]))

        def forward(self, x, residual, iteration, sigma):
            return self.gains[iteration] * (residual - sigma.view(-1, 1, 1, 1))

    scan, gradients = mrlr.phantom.simulate(size=16, views=24, window=8, step_deg=23.0), []
    for checkpoint in False, True:
        network = Unrolled(iterations=4, block=Step(), checkpoint=checkpoint)
        gradients += torch.autograd.grad(network(scan).square().sum(), network.block.gains)
    assert gradients[0].all() and torch.allclose(*gradients)
