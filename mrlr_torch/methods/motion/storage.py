"""Keep a fitted moving object in the journal, so that a run which goes on does not fit it again."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.scan import Scan


def model_once(journal: Journal, stage: str, scan: Scan, fit: Callable[[], MotionModel]) -> MotionModel:
    """Return the model that the journal has under this stage, after calling `fit` if it has none."""
    if f"{stage} nodes" not in journal:
        _store(journal, stage, fit())
    model = stored_model(journal, stage, scan)
    # The modes are eigenvectors, to which LAPACK gives either sign by the processor and the library.
    modes = model.modes(model.sample_times)
    signs = (modes * journal[f"{stage} modes"].to(modes)).sum(0).sign()
    return with_signs(model, signs.where(signs != 0, 1))


def stored_model(journal: Journal, stage: str, scan: Scan) -> MotionModel:
    """Return a stored model as it is, although its modes may have had other signs than they have here."""
    image = journal[f"{stage} image"]
    stiffness, grid_gain, mass = journal[f"{stage} matter"]
    anchored, blocks, keeps_mass = journal[f"{stage} form"].tolist()
    contrast = journal[f"{stage} contrast"]
    jumps = tuple(journal[f"{stage} jumps"].tolist())
    return MotionModel(
        scan=scan,
        image=image,
        nodes=journal[f"{stage} nodes"],
        smoothing=float(journal[f"{stage} smoothing"]),
        freedom=Freedom(bool(anchored), jumps, blocks, bool(keeps_mass), free_contrast=len(contrast) > 0),
        contrast=contrast if len(contrast) else None,
        mass=None if mass.isnan() else mass.to(image),
        stiffness=float(stiffness),
        grid_gain=float(grid_gain),
    )


def with_signs(model: MotionModel, signs: Tensor) -> MotionModel:
    """Return the model with a sign on each of its modes."""
    signs = signs.view(-1, *[1] * model.image.ndim)
    contrast = None if model.contrast is None else model.contrast * signs
    return replace(model, nodes=model.nodes * signs[:, None], contrast=contrast)


def _store(journal: Journal, stage: str, model: MotionModel) -> None:
    mass = math.nan if model.mass is None else float(model.mass)
    parts = {
        "jumps": torch.tensor(model.freedom.jumps, dtype=torch.float64),
        "matter": torch.tensor([model.stiffness, model.grid_gain, mass]),
        "image": model.image,
        "nodes": model.nodes,
        "smoothing": model.image.new_tensor(model.smoothing),
        "modes": model.modes(model.sample_times),
        "contrast": model.image.new_zeros(0) if model.contrast is None else model.contrast,
        "form": torch.tensor([model.anchored, model.freedom.blocks, model.freedom.keeps_mass]),
    }
    for name, values in parts.items():
        journal.once(f"{stage} {name}", values.detach)
