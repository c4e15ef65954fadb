"""Match the signs of a stored model's temporal modes to those that this machine computes.

The modes are eigenvectors, to which LAPACK gives either sign, depending on the processor and the library.
With the wrong sign, the stored displacements of a mode would move the object the wrong way.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.motion.model import TIMES, Model

MAX_SWEEPS = 3
"""The most passes over the modes' signs. One mends them as a rule, and the next confirms it."""


def on_own_modes(model: Model, curves: Tensor) -> Model:
    """Return the model with its displacements signed for this machine's modes.

    `curves` are the modes that the model was fitted with, at `TIMES`, as `(times, modes)`.
    """
    own = model.modes(TIMES)
    return _with_signs(model, (own * curves.to(own)).sum(0).sign())


def curves_by_views(model: Model, backend: str) -> Tensor:
    """Return the modes that the model was fitted with, at `TIMES`, for a checkpoint that does not state them.

    Each mode gets the sign with which the model predicts its views better. The modes with the largest
    displacements are tried first.
    """
    measured = model.scan.measured_views()

    def misfit(signs: Tensor) -> float:
        return float(model.scan.residual(_with_signs(model, signs).views(backend, measured)))

    signs = model.nodes.new_ones(len(model.nodes))
    least = misfit(signs)
    sizes = torch.linalg.vector_norm(model.nodes.flatten(1), dim=1)
    for _ in range(MAX_SWEEPS):
        before = least
        for mode in sizes.argsort(descending=True).tolist():
            flipped = signs.clone()
            flipped[mode] *= -1
            error = misfit(flipped)
            if error < least:
                signs = flipped
                least = error
        if least == before:
            break
    return model.modes(TIMES) * signs


def _with_signs(model: Model, signs: Tensor) -> Model:
    return replace(model, nodes=model.nodes * signs.view(-1, *[1] * (model.nodes.ndim - 1)))
