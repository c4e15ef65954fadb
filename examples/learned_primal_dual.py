"""Train a learned primal-dual network, save it with its factory, and run it as a method.

python examples/learned_primal_dual.py
mrlr reconstruct scan.npz --model primal_dual.npz --factory examples/learned_primal_dual.py:PrimalDual

The design is that of Adler and Öktem (IEEE Transactions on Medical Imaging 37, 2018), with convolutions that
also run through time. It is kept small, to show the way and not to set a record.
"""

from pathlib import Path

import torch
from torch import Tensor, nn

import mrlr_torch as mrlr

MEMORY = 3
"""The number of images, and of sinograms, that one iteration hands to the next."""


def update(inputs: int, width: int = 12) -> nn.Module:
    """Return a small network whose output is added to the memory. Untrained, it adds nothing."""
    last = nn.Conv3d(width, MEMORY, 3, padding=1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Conv3d(inputs, width, 3, padding=1), nn.PReLU(width), last)


class PrimalDual(nn.Module):
    """A network that updates sinograms and images in turn, for 2D X-ray scans of any geometry.

    Untrained, it makes projected gradient steps on the data, from a filtered back-projection.
    """

    def __init__(self, iterations: int = 4) -> None:
        super().__init__()
        self.duals = nn.ModuleList(update(MEMORY + 1) for _ in range(iterations))
        self.primals = nn.ModuleList(update(MEMORY + 1) for _ in range(iterations))

    def forward(self, data: Tensor, operator: mrlr.Projector) -> Tensor:
        norm = operator.norm()
        images = mrlr.fbp(operator.geometry, data).relu()[:, None].expand(-1, MEMORY, -1, -1, -1)
        sinograms = data.new_zeros(len(data), MEMORY, *data.shape[1:])
        for dual, primal in zip(self.duals, self.primals, strict=True):
            residual = ((data - operator(images[:, 0])) / norm)[:, None]
            sinograms = residual + dual(torch.cat([sinograms, residual], 1))
            step = (operator.adjoint(sinograms[:, 0]) / norm)[:, None]
            images = (images + step + primal(torch.cat([images, step], 1))).relu()
        return images[:, 0]


def main(steps: int = 300, size: int = 32, folder: Path = Path()) -> tuple[float, float]:
    """Return the relative error on a scan that was not trained on, before and after the training."""
    torch.manual_seed(0)
    scans = mrlr.phantom.PhantomDataset(steps + 1, sizes=[size], frames=[4])
    unseen = scans[steps]
    network = PrimalDual()
    with torch.no_grad():
        before = mrlr.nn.apply(network, unseen)

    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    for step in range(steps):
        scan = scans[step]
        optimiser.zero_grad()
        (mrlr.nn.apply(network, scan) - scan.reference).square().mean().backward()
        optimiser.step()

    path = folder / "primal_dual.npz"
    mrlr.save_network(path, network, factory=PrimalDual, overwrite=True)
    after = mrlr.run(unseen, mrlr.Method(model=path, factory=PrimalDual)).image
    first, last = (float(mrlr.metrics.relative_error(x, unseen.reference, ndim=3)) for x in (before, after))
    return first, last


if __name__ == "__main__":
    print("relative error {:.3f} before the training, and {:.3f} after it".format(*main()))
