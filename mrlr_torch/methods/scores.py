"""How good a reconstruction is."""

import logging

import torch
from torch import Tensor

from mrlr_torch import metrics
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)


def predict(scan: BaseScan, outcome: Outcome) -> tuple[BaseScan, Tensor]:
    """The scan as it was corrected, and the data that the reconstruction predicts for it."""
    return outcome.scan or scan, scan.operator(outcome.method.backend)(outcome.image)


def score(scan: BaseScan, outcome: Outcome) -> dict[str, str]:
    """The cells of a table's row: errors against the reference, if one fits, and against the data."""
    scores, image = {"method": outcome.method.name}, outcome.image
    if (reference := scan.fitting_reference()) is not None:
        reference = reference.to(image.device)
        scores["error"] = f"{metrics.relative_error(image, reference, ndim=image.ndim):.4f}"
        scores["PSNR"] = f"{metrics.psnr(image, reference, ndim=image.ndim - 1).mean():.2f}"
        if min(image.shape[-2:]) >= 11:  # SSIM's window
            scores["SSIM"] = f"{_mean_ssim(image, reference):.3f}"
            scores["HaarPSI"] = f"{metrics.haarpsi(image, reference).mean():.3f}"
    corrected, predicted = predict(scan, outcome)
    return scores | {
        "residual": f"{corrected.residual(predicted):.4f}",
        "iterations": f"{outcome.history.get('iteration', [0])[-1]:.0f}",
        "converged": "yes" if outcome.converged else "no",
    }


def warn_unless_converged(outcome: Outcome) -> None:
    if not outcome.converged:
        method = outcome.method
        log.warning(
            "%s did not converge within %d iterations; --iterations allows more",
            method.name,
            method.iterations,
        )


def _mean_ssim(image: Tensor, reference: Tensor) -> Tensor:
    """A frame at a time, since SSIM holds a dozen float64 copies of what it gets."""
    values = reference.abs() if reference.is_complex() else reference
    span = float(values.max() - values.min())
    return torch.stack(
        [metrics.ssim(*pair, span).mean() for pair in zip(image, reference, strict=True)]
    ).mean()
