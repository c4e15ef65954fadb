"""Give each slab of a large scan its moving object at full resolution, and refine the binned scan's field.

The change within each frame has been taken out of a slab's views already, so they count as simultaneous.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from mrlr_torch.methods.fitting import fitting
from mrlr_torch.methods.motion.budget import STEPS
from mrlr_torch.methods.motion.deformation import along_each_axis
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.fit import LATE_RATE
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.grids import finest_lattice
from mrlr_torch.methods.motion.judgement import total_changes
from mrlr_torch.methods.motion.levels import BATCH, modes_of, view_times
from mrlr_torch.methods.motion.mechanics import sampled_at
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.scan import Scan

OBJECT_COPIES = 11
"""A fit holds its object this many times, with the optimiser's means and the gradients."""

INSTANT_COPIES = 7
"""A fit holds each instant of a step this many times, as it renders and projects it."""

SETTLING_STEPS = 10
"""The object gets this many steps before the field moves."""


def instants_in(room: float) -> int:
    """Return how many instants a step can take in memory for `room` copies of the object, up to the usual."""
    return min(int((room - OBJECT_COPIES) / INSTANT_COPIES), BATCH)


def on_slab(scan: Scan, displacement: Iterable[Tensor], image: Tensor) -> MotionModel:
    """Return the model in which an `image` of a slab follows each frame's displacement, given in pixels."""
    shape = scan.geometry.image_shape
    scan = replace(scan, view_index=None, timing=None, phase=None, periodic=False)
    lattice = finest_lattice(shape, max(shape), image.device)
    places = lattice.in_pixels(shape)
    moves = torch.stack([sampled_at(frame.float(), places) for frame in displacement]) * (2 / max(shape))
    nodes = moves.new_zeros(len(modes_of(scan, Freedom()).roughness), *moves.shape[1:])
    return MotionModel(scan, image.float(), nodes, Freedom(), given_moves=moves)


def refined(
    model: MotionModel, fineness: int, room: float, times: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """Fit a model from `on_slab` to the slab's views.

    Args:
        model: The model, whose field is that of the binned scan.
        fineness: The object's grid becomes this many times as fine as the scan's.
        room: How many images of the slab fit in memory.
        times: The times at which the change of the field is wanted.
        backend: The projector.

    Returns:
        The object, and `(times, ndim, *lattice)`: by how many pixels the field has changed at its nodes.
    """
    assert model.given_moves is not None
    own_times = view_times(model.scan)[1]
    smooth = model.modes.fitted(own_times, model.given_moves)
    rest = model.given_moves - torch.tensordot(model.modes(own_times), smooth, 1)
    freedom = Freedom(free_contrast=total_changes(model.scan))  # or the field might mimic that change
    model = replace(model, nodes=smooth, given_moves=rest, freedom=freedom)
    side = max(model.image.shape)
    with fitting("", 0, model.image.device, progress=False, pause=lambda: None) as take:
        descent = Descent(model.scan, model, side, backend, batch=instants_in(room))
        take(descent.steps(SETTLING_STEPS, field_rate=0))
        take(descent.steps(STEPS["slab"], field_rate=LATE_RATE))
        model = descent.model()
        if fineness > 1:
            del descent
            batch = instants_in(room / fineness**model.image.ndim)
            descent = Descent(model.scan, model, fineness * side, backend, batch=batch)
            rate = (batch / BATCH) ** 0.5
            take(descent.steps(STEPS["finer slab"] * BATCH // batch, rate, rate * LATE_RATE))
            finer = descent.model()
            to_nodes = finer.lattice.to_pixels(model.lattice.counts, model.lattice.spacing)
            model = replace(model, image=finer.image, nodes=along_each_axis(to_nodes, finer.nodes))
    return model.image, torch.tensordot(model.modes(times), model.nodes - smooth, 1) / model.pixel
