"""Train a small network that improves the images of `mrlr-tv`, for 2D X-ray scans of any geometry.

python examples/train_refiner.py --device cuda
mrlr reconstruct scan.npz -o result.h5 --model refiner.npz --factory examples/train_refiner.py:Refiner

The network is built so that it learns little that is special to its training samples. It has no bias, so it
serves any unit of attenuation. It sees only differences, and treats bright and dark alike, so what it learns
of grains holds for pores. Each of its corrections is followed by steps that restore the fit to the views.
"""

import argparse
import random
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv3d, interpolate
from torch.optim.lr_scheduler import LambdaLR
from tqdm import tqdm

import mrlr_torch as mrlr

FIRST = mrlr.Method(name="mrlr-tv", corrections="none")
"""The network improves the image of this method. Simulated scans have no flaws to correct."""

KINDS = (
    *("grains-shear", "grains-drift", "grains-appear"),
    *("pores-fill", "pores-drain", "rock-dissolve", "load-ramp", "load-crack"),
    *("contrast-diffuse", "contrast-body", "phantom-one-turn"),
)
"""The data sets whose samples it is trained on. benchmarks/networks.py tests it on others."""

FRAMES = (3, 6, 8, 12)
"""The lengths of the training scans. With 2 frames, conv3d has wrong gradients in bfloat16 on a CPU."""

SCANS = 264
STEPS = 1600

CPU_HAS_BFLOAT16 = getattr(torch.cpu, "get_capabilities", dict)().get("avx512_bf16", False)
"""Such a processor trains several times faster in that type. Older versions of torch cannot tell."""

MIRRORS = ((), (-3,), (-2,), (-1,), (-2, -1), (-3, -1), (-3, -2), (-3, -2, -1))
"""All the ways to reverse time, rows and columns. Training draws one of them, and a sign, for each call."""

AVERAGED = ((1, ()), (1, (-2, -1)), (-1, (-3, -1)), (-1, (-3, -2)))
"""The signs and the mirrors over which the trained network averages."""


class Convolution(nn.Module):
    """A convolution in time and space with no bias. Its kernels are the rows of a matrix, as Muon needs."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.kernels = nn.Parameter(torch.randn(outputs, 27 * inputs) / (27 * inputs) ** 0.5)
        self.strides = (1, stride, stride)

    def forward(self, x: Tensor) -> Tensor:
        return conv3d(x, self.kernels.unflatten(1, (-1, 3, 3, 3)), stride=self.strides, padding=1)


class UNet(nn.Module):
    """A U-Net of two levels, from `(batch, 4, T, H, W)` to `(batch, T, H, W)`. Untrained, it gives 0."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.down = nn.Sequential(Convolution(4, width), nn.ReLU(), Convolution(width, width), nn.ReLU())
        self.low = nn.Sequential(Convolution(width, 2 * width, 2), nn.ReLU(), Convolution(2 * width, width))
        self.up = nn.Sequential(Convolution(width, width), nn.ReLU())
        self.last = nn.Conv3d(width, 1, 1, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, x: Tensor) -> Tensor:
        variants = [(random.choice((1, -1)), random.choice(MIRRORS))] if self.training else AVERAGED
        outputs = [sign * self.once(sign * x.flip(axes)).flip(axes) for sign, axes in variants]
        return torch.stack(outputs).mean(0)

    def once(self, x: Tensor) -> Tensor:
        fine = self.down(x.contiguous(memory_format=torch.channels_last_3d))
        both = fine + interpolate(self.low(fine), fine.shape[2:])
        return self.last(fine + self.up(both))[:, 0].to(x.dtype)


def explaining(residual: Tensor, operator: mrlr.Projector, gains: Tensor | float) -> Tensor:
    """Return a change of the frames that explains much of a residual, by two steps of steepest descent.

    The `gains` filter the residual along the detector. Each frame finds the best length of its own steps.
    """

    def filtered(views: Tensor) -> Tensor:
        return torch.fft.irfft(gains * torch.fft.rfft(views), views.shape[-1])

    change = 0
    for _ in range(2):
        direction = operator.adjoint(filtered(residual))
        views = operator(direction)
        curvature = (views * filtered(views)).sum((-2, -1), keepdim=True)
        length = direction.square().sum((-2, -1), keepdim=True) / curvature.where(curvature > 0, 1)
        change = change + length * direction
        residual = residual - length * views
    return change


class Refiner(nn.Module):
    """Three learned corrections of a first image, each followed by steps back towards that image's views.

    Those views stand in for the measured ones, whose noise the steps would bring back.
    """

    def __init__(self, stages: int = 3) -> None:
        super().__init__()
        self.unets = nn.ModuleList(UNet() for _ in range(stages))
        self.step_shares = nn.Parameter(torch.full((stages,), 0.7))

    def forward(self, data: Tensor, operator: mrlr.Projector, start: Tensor) -> Tensor:
        ramp = operator.whitening()
        if ramp is None or start.ndim != 4:
            raise ValueError("it takes only 2D X-ray scans")
        fitted_views = operator(start)
        unexplained = explaining(data - fitted_views, operator, ramp)
        x = start
        step = torch.zeros_like(x)
        for unet, share in zip(self.unets, self.step_shares, strict=True):
            in_space = x - avg_pool2d(x, 5, stride=1, padding=2, count_include_pad=False)
            in_time = x.diff(n=2, dim=1, prepend=x[:, :1], append=x[:, -1:])
            channels = [3 * in_space, 3 * in_time, 20 * step, 20 * unexplained]  # about alike in size
            x = x + 0.1 * unet(torch.stack(channels, 1))
            step = explaining(fitted_views - operator(x), operator, ramp)
            x = (x + share * step).relu()
        return (x + explaining(fitted_views - operator(x), operator, 1.0)).relu()


def make_examples(count: int, device: torch.device, sizes: tuple[int, ...] = (40, 48, 64, 96)) -> list[tuple]:
    """Return random scans on the device, each with its first image."""
    examples = []
    scans = mrlr.datasets.RandomScans(count, KINDS, sizes=sizes, frames=FRAMES)
    for scan in tqdm(scans, "first images", disable=None):
        scan = scan.to(device)
        examples.append((scan, mrlr.run(scan, FIRST).image))
    return examples


def train(examples: list[tuple], steps: int = STEPS, seed: int = 0) -> Refiner:
    """Return a trained network. Its loss is relative to the first image's error, so all scans count alike."""
    torch.manual_seed(seed)
    random.seed(seed)
    device = examples[0][1].device
    network = Refiner().to(device)
    matrices = [values for values in network.parameters() if values.ndim == 2]
    others = [values for values in network.parameters() if values.ndim != 2]
    optimisers = [
        torch.optim.Muon(matrices, lr=0.02, momentum=0.9, weight_decay=0.02),  # it learns faster than Adam
        torch.optim.Adam(others, lr=2e-3, betas=(0.9, 0.99)),
    ]
    schedules = [LambdaLR(each, lambda n: min((n + 1) / 50, 1 - n / steps)) for each in optimisers]
    for number in tqdm(range(1, steps + 1), "training", disable=None):
        scan, start = random.choice(examples)
        with torch.autocast("cpu", torch.bfloat16, enabled=CPU_HAS_BFLOAT16):
            image = mrlr.nn.apply(network, scan, start)
        loss = (image - scan.reference).norm() / (start - scan.reference).norm()
        network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=number % 100 == 0)
        for each in optimisers + schedules:
            each.step()
    return network.eval()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, default=Path("refiner.npz"))
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--scans", type=int, default=SCANS, help="to train on")
    parser.add_argument("--steps", type=int, default=STEPS, help="of the training, with one scan each")
    args = parser.parse_args()
    if args.output.exists():
        parser.error(f"{args.output} exists; remove it, or name another file with -o")
    trained = train(make_examples(args.scans, args.device), args.steps)
    mrlr.save_network(args.output, trained, after=FIRST.name, factory=Refiner)
