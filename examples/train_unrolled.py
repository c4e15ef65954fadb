"""Train an unrolled network on random phantoms, and compare it with the solver on unseen ones.

python examples/train_unrolled.py
"""

import argparse
from itertools import product

import torch
from torch import Tensor, nn
from tqdm import trange

import mrlr_torch as mrlr

ITERATIONS = 10


def simulate(seeds: range) -> tuple[mrlr.Projector, Tensor, Tensor]:
    """The projector, sinograms and true images of these phantoms: 6 frames of 32 × 32, with 8 views each."""
    settings = {"size": 32, "views": 48, "step_deg": 23.0, "views_a_state": 4, "window": 8}
    scans = [mrlr.phantom.simulate(mrlr.phantom.Phantom(seed=seed), **settings) for seed in seeds]
    sinograms, images = zip(*((scan.sinogram, scan.reference) for scan in scans), strict=True)
    return mrlr.Projector(scans[0].geometry), torch.stack(sinograms), torch.stack(images)


def error(images: Tensor, truth: Tensor) -> Tensor:
    return mrlr.metrics.relative_error(images, truth, ndim=3).mean()


def make_prior(low_rank: float, space: float, time: float) -> mrlr.priors.Prior:
    return mrlr.MRLR(low_rank, patch=8) + mrlr.TV(space, time)


def solve(A: mrlr.Projector, data: Tensor, weights: tuple[float, ...]) -> Tensor:
    return mrlr.reconstruct(A, data, make_prior(*weights), iterations=ITERATIONS, tolerance=0).image


def sweep(A: mrlr.Projector, data: Tensor, truth: Tensor, rounds: int) -> tuple[float, ...]:
    """The solver's best weights, from 3 × 3 × 3 grids that close in on them."""
    best = (1e-2, 1e-3, 1e-3)
    for ratio in (4 ** (0.6**n) for n in range(rounds)):
        grid = product(*((weight / ratio, weight, weight * ratio) for weight in best))
        best = min(grid, key=lambda weights: error(solve(A, data, weights), truth))
    return best


def make_block(frames: int, width: int = 32) -> nn.Module:
    """A small convolutional network, with the frames as channels, that adds nothing at first."""
    last = nn.Conv2d(width, frames, 3, padding=1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Conv2d(frames, width, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(width, width, 3, padding=2, dilation=2),
        nn.ReLU(),
        last,
    )


def train(network: mrlr.nn.Unrolled, data: Tensor, truth: Tensor, steps: int) -> None:
    rates = [3e-2, 5e-3]
    groups = [{"params": network.parameters(recurse=False)}, {"params": network.block.parameters()}]
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rates, total_steps=steps, pct_start=0.1)
    for _ in trange(steps, leave=False, disable=None):
        batch = torch.randint(len(data), (2,))
        optimiser.zero_grad()
        error(network(data[batch]), truth[batch]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()


def main(phantoms: int, steps: int, rounds: int) -> tuple[float, float]:
    """The errors of the solver and of the network, on phantoms that neither was tuned on."""
    torch.manual_seed(0)
    A, data, truth = simulate(range(phantoms))
    weights = sweep(A, data[:8], truth[:8], rounds)
    network = mrlr.nn.Unrolled(A, make_prior(*weights), ITERATIONS, block=make_block(A.geometry.frames))
    train(network, data, truth, steps)

    _, data, truth = simulate(range(phantoms, phantoms + max(2, phantoms // 8)))
    with torch.no_grad():
        tuned, learned = float(error(solve(A, data, weights), truth)), float(error(network(data), truth))
    print(f"relative error on {len(data)} unseen phantoms after {ITERATIONS} iterations")
    print(f"solver   {tuned:.4f}   with the weights {', '.join(f'{weight:.2g}' for weight in weights)}")
    print(f"network  {learned:.4f}   {1 - learned / tuned:.0%} less")
    return tuned, learned


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--phantoms", type=int, default=192, help="to train on")
    parser.add_argument("--steps", type=int, default=700, help="of training")
    parser.add_argument("--rounds", type=int, default=4, help="of the sweep for the solver's weights")
    main(**vars(parser.parse_args()))
