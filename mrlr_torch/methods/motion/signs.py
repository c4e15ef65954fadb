"""A stored model's modes may have other signs than this machine's, since they are eigenvectors.

LAPACK gives those either sign, by the processor and the library. Taken as they are, the stored displacements
of such a mode would move the object the wrong way.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.motion.model import TIMES, Model

MOST_SWEEPS = 3
"""The modes are tried at most this many times. One sweep mends them as a rule, and the next confirms it."""


def on_own_modes(model: Model, curves: Tensor) -> Model:
    """Return the model whose nodes were fitted with modes that had these `(TIMES, modes)`."""
    own = model.modes(TIMES)
    return _with_signs(model, (own * curves.to(own)).sum(0).sign())


def curves_by_views(model: Model, backend: str) -> Tensor:
    """Return the modes that the nodes were fitted with, for a checkpoint that does not state them.

    Each mode gets the sign with which the model predicts its views better. The largest are tried first.
    """
    measured = model.scan.measured_views()

    def misfit(signs: Tensor) -> float:
        return float(model.scan.residual(_with_signs(model, signs).views(backend, measured)))

    signs = model.nodes.new_ones(len(model.nodes))
    least = misfit(signs)
    for _ in range(MOST_SWEEPS):
        before = least
        for mode in torch.linalg.vector_norm(model.nodes.flatten(1), dim=1).argsort(descending=True).tolist():
            other = signs.clone()
            other[mode] *= -1
            if (error := misfit(other)) < least:
                signs = other
                least = error
        if least == before:
            break
    return model.modes(TIMES) * signs


def _with_signs(model: Model, signs: Tensor) -> Model:
    return replace(model, nodes=model.nodes * signs.view(-1, *[1] * (model.nodes.ndim - 1)))
