"""Any model in time is fitted by one loop, and solved about in one place."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import torch

import mrlr_torch as mrlr
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.fitting import ModelFit, Schedule, Update
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.time_model import TimeModel
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.solvers import solve
from tests.operators.exact import distance


@dataclass
class Fading(TimeModel):
    """An image whose brightness falls from view to view."""

    scan: mrlr.Scan
    image: torch.Tensor

    def brightness(self):
        return 1 - self.scan.acquisition_order() / 60

    def frames(self):
        return self.brightness().mean(1)[:, None, None] * self.image

    def views(self, backend, chosen):
        static = self.scan.operator(backend)(self.image.expand(self.scan.sequence_shape))
        return self.brightness()[..., None] * static


def test_about_the_true_model_the_data_are_its_frames_and_no_prior_shrinks_them():
    g = mrlr.ParallelBeam(angles_rad=0.7 * np.arange(48).reshape(4, 12), bins=20, image_shape=(14, 14))
    image = torch.rand(14, 14)
    empty = Fading(mrlr.Scan(torch.zeros(g.sinogram_shape), g), image)
    model = Fading(mrlr.Scan(empty.views("auto", None), g), image)
    plain = ProblemSetup(model.scan)
    about = plain.about(model, "auto")
    at_their_frames = mrlr.Projector(g)(model.frames())
    assert (
        distance(about.scan.data, at_their_frames) < 1e-5 < 0.05 < distance(plain.scan.data, at_their_frames)
    )

    method = with_defaults(mrlr.Method(name="tv", weight=1.0, time_weight=1.0), model.scan)
    guided, unguided = (
        solve(
            setup.with_prior(setup.pose(method), method), start=setup.first_image(method), iterations=30
        ).image
        for setup in (about, plain)
    )
    assert distance(guided, model.frames()) < 1e-3 < 0.2 < distance(unguided, model.frames())


class LeastSquares(ModelFit):
    schedule = Schedule(warm_up=4, decay=2)

    def __init__(self, matrices, data):
        self.matrices = matrices
        self.data = data
        self.adam = Adam(torch.zeros(3), (0.9, 0.99))

    def batch_order(self):
        return cycle(range(len(self.data)))

    def updates(self, batch, step, count):
        A = self.matrices[batch]
        return [Update(self.adam, A.T @ (A @ self.adam.values - self.data[batch]), 0.1, (-0.5, 0.2))]


def test_the_loop_is_torchs_adam_with_a_schedule_and_bounds():
    matrices, data = torch.randn(2, 5, 3), 3 * torch.randn(2, 5)
    fit = LeastSquares(matrices, data)
    assert len(list(fit.descend(20))) == 20

    x = torch.zeros(3, requires_grad=True)
    adam = torch.optim.Adam([x], betas=(0.9, 0.99))
    factors = [0.25, 0.5, 0.75, *[1] * 8, *np.arange(9, 0, -1) / 10]
    for step, factor in enumerate(factors):
        adam.zero_grad()
        ((matrices[step % 2] @ x - data[step % 2]).square().sum() / 2).backward()
        adam.param_groups[0]["lr"] = 0.1 * factor
        adam.step()
        x.detach().clamp_(-0.5, 0.2)
    torch.testing.assert_close(fit.adam.values, x.detach(), atol=1e-5, rtol=0)
