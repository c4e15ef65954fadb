"""Train one network on scans of mixed angles, sizes and frame counts, with a ground truth and without.

python examples/train_unrolled.py
mrlr reconstruct scan.npz --model with_truth.npz -o result.h5
"""

import argparse
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm import tqdm

import mrlr_torch as mrlr

FIRST = mrlr.Method(name="mrlr-tv", corrections="none")
"""The network improves the image of this method."""

ITERATIONS = 3

SPLITS, HELD = 2, 0.2
"""Without a truth, each scan gives this many examples, with this share of its views held out in each."""


class UNet(nn.Module):
    """A small U-Net in space and time, which adds nothing at first."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()

        def layer(before: int, after: int, stride: int = 1) -> nn.Module:
            convolution = nn.Conv3d(before, after, 3, (1, stride, stride), padding=1)
            nn.init.kaiming_normal_(convolution.weight)
            return nn.Sequential(convolution, nn.LeakyReLU(0.1))

        self.down = nn.ModuleList(
            [layer(1, width), layer(width, 2 * width, 2), layer(2 * width, 2 * width, 2)]
        )
        self.up = nn.ModuleList([layer(2 * width, 2 * width), layer(2 * width, width), layer(width, width)])
        self.last = nn.Conv3d(width, 1, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor) -> Tensor:
        skips = [x := down(x) for down in self.down]
        for up, skip in zip(self.up[:-1], skips[-2::-1], strict=True):
            x = skip + nn.functional.interpolate(up(x), skip.shape[2:])
        return self.last(self.up[-1](x))


def error(image: Tensor, scan: mrlr.Scan) -> Tensor:
    return mrlr.metrics.relative_error(image, scan.reference, ndim=3)


def against_truth(images: Any, scans: mrlr.ScanBatch) -> Tensor:
    return torch.stack(list(map(error, images, scans))).mean()


def make_examples(scans: Any) -> tuple[list[tuple], list[tuple]]:
    """Return those with a truth and those without. Each is a scan, its first image, and what judges it."""
    whole = []
    split = []
    for scan in tqdm(scans, "first images", leave=False, disable=None):
        first = mrlr.run(scan, FIRST)
        whole.append((scan, first.image, scan))
        for kept, held in (scan.hold_out(seed, HELD) for seed in range(1, SPLITS + 1)):
            split.append((kept, mrlr.run(kept, first.method).image, held))
    return whole, split


def train(examples: list[tuple], loss: Callable[..., Tensor], steps: int) -> mrlr.nn.Unrolled:
    torch.manual_seed(0)
    random.seed(0)
    blocks = [mrlr.nn.Block(UNet(), ndim=3) for _ in range(ITERATIONS)]
    network = mrlr.nn.Unrolled(iterations=ITERATIONS, block=blocks, normalise=True)
    network.log_steps.data[:, 0] -= 2  # short steps, since it starts near the solution
    groups = [{"params": network.parameters(recurse=False)}, {"params": network.block.parameters()}]
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [2e-2, 2e-3], total_steps=steps, pct_start=0.1)
    alike = mrlr.ScanBatch(scan for scan, *_ in examples).groups()  # those of one shape take one launch
    pairs = [random.choices(group, k=2) for group in random.choices(alike, list(map(len, alike)), k=steps)]
    for scans, starts, judges in tqdm(DataLoader(examples, batch_sampler=pairs), leave=False, disable=None):
        optimiser.zero_grad()
        loss(network(scans, start=starts), judges).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        optimiser.step()
        schedule.step()
    return network


def main(scans: int, steps: int, tests: int, size: int, folder: Path) -> dict[str, float]:
    """Return the mean errors on larger scans, of which neither the phantoms nor the geometry were seen."""
    whole, split = make_examples(
        mrlr.phantom.PhantomDataset(scans, sizes=[size // 2, 2 * size // 3], frames=[4, 7, 14])
    )
    methods = {"mrlr-tv": FIRST}
    for name, examples, loss in (
        ("with_truth", whole, against_truth),
        ("without_truth", split, mrlr.nn.held_out_loss),
    ):
        path = folder / f"{name}.npz"
        mrlr.save_network(path, train(examples, loss, steps), after=FIRST.name, overwrite=True)
        methods[name] = mrlr.Method(model=path, corrections="none")

    unseen = list(mrlr.phantom.PhantomDataset(tests, sizes=[size], frames=[12], views=[10], seed=1))
    errors = {}
    for name, method in methods.items():
        errors[name] = sum(float(error(mrlr.run(scan, method).image, scan)) for scan in unseen) / tests
        print(f"{name:14} {errors[name]:.4f}   {errors[name] / errors['mrlr-tv'] - 1:+.0%}")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scans", type=int, default=384, help="to train on")
    parser.add_argument("--steps", type=int, default=2500, help="of each training")
    parser.add_argument("--tests", type=int, default=8, help="unseen scans")
    parser.add_argument("--size", type=int, default=96, help="of those; the others have a half or two thirds")
    parser.add_argument("--folder", type=Path, default=Path(), help="for the two networks")
    main(**vars(parser.parse_args()))
