"""The one path from a scan to a result, which `stages` lays out. Importing this package needs no torch."""

from functools import partial

from mrlr_torch.compat.names import moved_name

__getattr__ = partial(moved_name, "pipeline")
