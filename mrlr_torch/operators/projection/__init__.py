"""X-ray projection: one operator, with one file for each back end."""

from mrlr_torch.operators.projection.projector import Projector

__all__ = ["Projector"]
