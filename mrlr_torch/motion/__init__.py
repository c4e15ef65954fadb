"""Motion, estimated from the projections themselves."""

from mrlr_torch.motion.fit import estimate_motion

__all__ = ["estimate_motion"]
