"""Motion, estimated from the projections themselves."""

from mrlr_torch.methods.motion.compensation import compensate, require_movable
from mrlr_torch.methods.motion.fit import estimate_motion

__all__ = ["compensate", "estimate_motion", "require_movable"]
