"""The gradients that the motion fit works out, against autograd on the formulas."""

import pytest
import torch
from torch.nn.functional import conv1d, conv2d, conv3d

from mrlr_torch.methods.motion import regulariser
from mrlr_torch.methods.motion.deformation import Lattice, Modes
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.grids import ControlGrids
from mrlr_torch.methods.motion.levels import BATCH, level
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.phantom import simulate
from tests.operators.exact import distance

CPU = torch.device("cpu")


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("counts", [(3, 3), (7, 19), (4, 6, 5)])
def test_the_paths_penalty(counts, native, monkeypatch):
    monkeypatch.setattr(regulariser, "is_native", lambda nodes: native)
    roughness, (acceleration, rank, knee) = (
        Modes(False, CPU, jumps=[0.4]).roughness,
        regulariser.LATER_WEIGHTS,
    )
    penalty = regulariser.DeformationRegulariser(
        Lattice(counts, CPU), roughness / 1e3, regulariser.LATER_WEIGHTS
    )
    penalty.weigh(torch.rand(counts))
    nodes = (0.01 * torch.randn(len(roughness), len(counts), *counts)).requires_grad_()
    squares = (conv2d if len(counts) == 2 else conv3d)(nodes, penalty.stencils).flatten(2) ** 2
    lengths = (penalty.floors[:, None] + torch.einsum("gms,msn->gn", penalty.groups, squares)).sqrt()
    patterns = (nodes * penalty.shares.sqrt()).flatten(1)
    sizes = (torch.linalg.svdvals(patterns) ** 2 + regulariser.SMALL_PATTERN**2).sqrt()
    in_space = (penalty.factors.flatten(1) * lengths).sum()
    in_time = (
        acceleration * patterns.square().sum(1) @ penalty.roughness
        + rank * knee * (sizes / knee).log1p().sum()
    )
    of_space, of_time = (torch.autograd.grad(each, nodes)[0] for each in (in_space, in_time))
    assert distance(penalty._in_space(nodes.detach()).view_as(nodes), of_space) < 1e-5
    assert distance(penalty.gradient(nodes.detach()) - of_space, of_time) < 1e-3


@pytest.mark.parametrize("shape", [(100, 60), (20, 30, 9)])
def test_the_control_grids_have_their_adjoint_and_move_as_one(shape):
    grids = ControlGrids(shape, max(shape), 5, CPU)
    grids.grids[0][:] = torch.arange(5.0)
    torch.testing.assert_close(grids.at_nodes(), torch.arange(5.0)[:, None].expand_as(grids.at_nodes()))
    pull = torch.randn_like(grids.at_nodes())
    grids.values.normal_()
    assert distance((grids.values * grids.adjoint(pull)).sum(), (grids.at_nodes() * pull).sum()) < 1e-4


@pytest.mark.parametrize("side", [10, 16])
def test_the_misfit(side):
    batch = level(simulate(size=16, views=24, step_deg=47, window=8), side, 0, "auto", Freedom(), BATCH)[0]
    frames = torch.rand(batch.projector.geometry.sequence_shape, requires_grad=True)
    residual = ((batch.projector(frames) - batch.data) * batch.root_weights).flatten(0, 1)[:, None]
    misfit = (
        (conv1d(residual, torch.tensor([[[0.25, 0.5, 0.25]]]), padding=1) if side < 16 else residual)
        .square()
        .mean()
    )
    torch.testing.assert_close(batch.misfit(frames.detach()), (misfit, *torch.autograd.grad(misfit, frames)))


def test_adam_takes_the_steps_of_torchs_optimiser():
    ours, theirs = Adam(torch.ones(3, 4), (0.8, 0.9)), torch.ones(3, 4)
    optimiser = torch.optim.Adam([theirs], 0.1, (0.8, 0.9))
    for theirs.grad in torch.randn(5, 3, 4):
        ours.step(theirs.grad, 0.1)
        optimiser.step()
    torch.testing.assert_close(ours.values, theirs)
