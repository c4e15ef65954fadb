"""X-ray projection: one operator, and one file a back end."""

from mrlr_torch.operators.projection.projector import Projector

__all__ = ["Projector"]
