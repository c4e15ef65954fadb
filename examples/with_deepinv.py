"""Use the projector and the MRLR prior inside deepinv's FISTA. The frames are deepinv's channels.

pip install deepinv
python examples/with_deepinv.py
"""

from torch import Tensor

import mrlr_torch as mrlr

try:
    import deepinv
except ImportError as error:
    raise SystemExit(f"this example needs deepinv; run pip install deepinv ({error})") from None
except RuntimeError as error:
    raise SystemExit(
        f"deepinv needs a torchvision that was built for this torch; install both from one index ({error})"
    ) from None


class Prior(deepinv.optim.Prior):
    """Any of our priors that has an exact proximal map: `GLR`, `LLR` or `MRLR`."""

    def __init__(self, prior: mrlr.priors.Prior) -> None:
        super().__init__()
        self.prior = prior

    def prox(self, x: Tensor, *_: object, gamma: float = 1.0, **__: object) -> Tensor:
        return self.prior.prox(x, gamma)


def fista(A: mrlr.Projector, sinograms: Tensor, prior: mrlr.priors.Prior, iterations: int = 400) -> Tensor:
    """Minimise ½ |A x - m|² / |A|² + prior(x), for a batch of sinograms."""
    unit = 1 / A.norm() * A
    physics = deepinv.physics.LinearPhysics(A=unit, A_adjoint=unit.H)
    solver = deepinv.optim.FISTA(deepinv.optim.L2(), Prior(prior), stepsize=1.0, max_iter=iterations)
    return solver(sinograms / A.norm(), physics)


if __name__ == "__main__":
    scan = mrlr.phantom.simulate(size=32, views=96, step_deg=23.0, window=12)
    (images,) = fista(mrlr.Projector(scan.geometry), scan.sinogram[None], mrlr.MRLR(0.02, patch=8))
    print(f"relative error {mrlr.metrics.relative_error(images, scan.reference, ndim=3):.3f}")
