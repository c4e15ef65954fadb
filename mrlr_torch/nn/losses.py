"""Train without a ground truth."""

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.scan import BaseScan, ScanBatch


def held_out_loss(images: Tensor | Iterable[Tensor], held: BaseScan | Iterable[BaseScan]) -> Tensor:
    """Return how badly images predict data that they were not made from: a mean of squared relative errors.

    X-ray views are ramp-filtered first, so that each frequency counts as it does in the image's error. The
    noise in the held-out data adds a constant, and so does not bias the gradient (Yaman et al., SSDU, 2020).

    Args:
        images: What a network has made of the first part of `hold_out`: `(T, *space)` for one scan, or
            such a sequence for each scan of a batch.
        held: The second part of `hold_out`, which is a scan or a batch of scans.

    Returns:
        A scalar without a unit.
    """
    scans = [held] if isinstance(held, BaseScan) else list(ScanBatch(held))
    sequences = [cast(Tensor, images)] if isinstance(held, BaseScan) else list(images)
    if len(scans) != len(sequences):
        raise InputError(f"there are {len(sequences)} images for {len(scans)} scans")
    errors = [scan.image_residual(scan.operator()(x)) for scan, x in zip(scans, sequences, strict=True)]
    return torch.stack(errors).square().mean()
