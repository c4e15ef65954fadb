"""Complete the moving objects that earlier releases have stored.

0.2.0 knew no jumps, stiffness or mass. Neither it nor 0.3.0 stored the modes in time. Those are eigenvectors,
to which LAPACK gives either sign, so the stored displacements of a mode may now point the wrong way.
"""

import math
from functools import partial

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.storage import stored_model, with_signs
from mrlr_torch.scan import Scan

MOST_SWEEPS = 3
"""The modes are tried at most this many times. One sweep mends them as a rule, and the next confirms it."""


def complete_models(journal: Journal, scan: Scan, backend: str) -> None:
    """Add to each stored model what it lacks. An infinite gain of the finer grid marks one of 0.2.0."""
    for stage in "model", "polished":
        if f"{stage} nodes" in journal:
            journal.once(f"{stage} jumps", lambda: torch.zeros(0))
            journal.once(f"{stage} matter", lambda: torch.tensor([1, math.inf, math.nan]))
            journal.once(f"{stage} contrast", lambda: torch.zeros(0))
            journal.once(f"{stage} form", partial(_form, journal[f"{stage} matter"]))
            journal.once(f"{stage} modes", partial(modes_by_views, journal, stage, scan, backend))


def _form(matter: Tensor) -> Tensor:
    """Up to 0.3.0 a model had one block of time, and a mass only if it was anchored to a reference scan."""
    return torch.tensor([not matter[2].isnan(), 1, False])


def modes_by_views(journal: Journal, stage: str, scan: Scan, backend: str) -> Tensor:
    """Return the modes that a stored model was fitted with.

    Each mode gets the sign with which the model predicts its views better. The largest are tried first.
    """
    model = stored_model(journal, stage, scan)
    measured = scan.measured_views()

    def misfit(signs: Tensor) -> float:
        return float(scan.residual(with_signs(model, signs).views(backend, measured)))

    by_size = torch.linalg.vector_norm(model.nodes.flatten(1), dim=1).argsort(descending=True).tolist()
    signs = model.nodes.new_ones(len(model.nodes))
    least = misfit(signs)
    for _ in range(MOST_SWEEPS):
        before = least
        for mode in by_size:
            flipped = signs.clone()
            flipped[mode] *= -1
            error = misfit(flipped)
            if error < least:
                signs = flipped
                least = error
        if least == before:
            break
    return model.modes(model.sample_times) * signs
