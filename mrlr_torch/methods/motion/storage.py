"""Keep a fitted moving object in the journal, so that a run which goes on does not fit it again."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.model import TIMES, MotionModel
from mrlr_torch.scan import Scan


def model_once(journal: Journal, stage: str, scan: Scan, fit: Callable[[], MotionModel]) -> MotionModel:
    """Return the model that the journal has under this stage, after calling `fit` if it has none."""
    if f"{stage} nodes" not in journal:
        _store(journal, stage, fit())
    model = stored_model(journal, stage, scan)
    # The modes are eigenvectors, to which LAPACK gives either sign by the processor and the library.
    modes = model.modes(TIMES)
    signs = (modes * journal[f"{stage} modes"].to(modes)).sum(0).sign()
    return with_signs(model, signs.where(signs != 0, 1))


def stored_model(journal: Journal, stage: str, scan: Scan) -> MotionModel:
    """Return a stored model as it is, although its modes may have had other signs than they have here."""
    image = journal[f"{stage} image"]
    stiffness, grid_gain, mass = journal[f"{stage} matter"]
    return MotionModel(
        scan=scan,
        image=image,
        nodes=journal[f"{stage} nodes"],
        smoothing=float(journal[f"{stage} smoothing"]),
        jumps=tuple(journal[f"{stage} jumps"].tolist()),
        mass=None if mass.isnan() else mass.to(image),
        stiffness=float(stiffness),
        grid_gain=float(grid_gain),
    )


def with_signs(model: MotionModel, signs: Tensor) -> MotionModel:
    """Return the model with a sign on the displacements of each mode."""
    return replace(model, nodes=model.nodes * signs.view(-1, *[1] * (model.nodes.ndim - 1)))


def _store(journal: Journal, stage: str, model: MotionModel) -> None:
    mass = math.nan if model.mass is None else float(model.mass)
    parts = {
        "jumps": torch.tensor(model.jumps, dtype=torch.float64),
        "matter": torch.tensor([model.stiffness, model.grid_gain, mass]),
        "image": model.image,
        "nodes": model.nodes,
        "smoothing": model.image.new_tensor(model.smoothing),
        "modes": model.modes(TIMES),
    }
    for name, values in parts.items():
        journal.once(f"{stage} {name}", values.detach)
