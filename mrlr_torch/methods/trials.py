"""Solves on most of a scan, each judged by how well it predicts the rest."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting, pose
from mrlr_torch.methods.settings import Method
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)

TOLERANCE, ITERATIONS = 5e-3, 200
"""Trials only have to be ranked, and each starts from the last."""

NOISE_FLOOR = 2e-3
"""Of the data's size. No model is exact, even of noiseless data."""


class Trials:
    """Call it with weights for the error on the held-out data. The journal keeps each under `label N`.

    Attributes:
        held: None if the scan has too little data to hold any out.
        noise_level: How much of the data's noise reaches a pixel in a gradient step, which is the scale
            of a useful weight.
    """

    held: BaseScan | None

    def __init__(
        self, setting: Setting, method: Method, label: str, journal: Journal, progress: bool
    ) -> None:
        self.method, self.label, self.journal, self.progress = method, label, journal, progress
        kept, self.held = setting.scan.hold_out() or (setting.scan, None)
        self.problem, self.setting, self.count = pose(kept, method), setting, 0
        self.predict = (self.held or kept).operator(method.backend)
        self.last: Any = setting.start
        data, deviation = self.problem.misfit.data, setting.noise or setting.scan.noise()
        floor = NOISE_FLOOR * (square_norm(data) / data.numel()).sqrt()
        pull = self.problem.fit.operator.adjoint(
            seeded_noise(data) * (deviation * self.problem.factor).maximum(floor)
        )
        self.noise_level = float((square_norm(pull) / pull.numel()).sqrt())

    def __call__(self, weights: dict[str, Any], judge: Callable[[BaseScan, Tensor], Tensor]) -> float:
        self.count += 1
        stage = f"{self.label} {self.count}"

        def attempt() -> Tensor:
            assert self.held is not None
            posed = self.setting.with_prior(self.problem, replace(self.method, **weights))
            limit, bar = min(self.method.iterations, ITERATIONS), self.progress and stage
            self.last = self.journal.solve(stage, posed, limit, self.last, tolerance=TOLERANCE, progress=bar)
            error = judge(self.held, self.predict(self.last.image))
            log.debug("%s: %s predicts the held-out data within %.5f", stage, weights, error)
            return error

        return float(self.journal.once(stage, attempt))
