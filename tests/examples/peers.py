"""Import deepinv, also where torchvision's compiled part does not fit the installed torch."""

import sys
from functools import cache
from importlib.util import find_spec

import pytest
import torch


@cache
def deepinv():
    if find_spec("deepinv") is None:
        pytest.skip("deepinv is not installed")
    try:
        import torchvision  # noqa: F401
    except RuntimeError:  # it registers shape rules for operators that it could not load, and we never call
        for name in [name for name in sys.modules if name.partition(".")[0] == "torchvision"]:
            del sys.modules[name]
        for name in ("nms", "qnms"):
            torch.library.define(
                f"torchvision::{name}", "(Tensor boxes, Tensor scores, float overlap) -> Tensor"
            )
    return pytest.importorskip("deepinv")
