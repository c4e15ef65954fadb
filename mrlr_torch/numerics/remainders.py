"""Carry an array of double precision through a store of single precision, as its rounding and the rest."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from mrlr_torch.numerics.blocks import Lazy, Sliceable, fetch

REMAINDER = "_remainder"
"""The ending of the name of an array that holds what rounding has taken from the array of that name."""


def in_two_parts(name: str, values: Tensor) -> dict[str, Tensor]:
    """Return the rounded values and their remainder by their names, both in single precision."""
    rounded = values.float()
    return {name: rounded, name + REMAINDER: (values - rounded).nan_to_num().float()}


def reunited(arrays: Mapping[str, Tensor | Sliceable]) -> dict[str, Tensor | Sliceable]:
    """Return the arrays with each remainder added to its own array, in double precision."""
    whole = dict(arrays)
    for name, rounded in arrays.items():
        if name + REMAINDER in whole:
            whole[name] = _sum(rounded, whole.pop(name + REMAINDER))
    return whole


def _sum(rounded: Tensor | Sliceable, remainder: Tensor | Sliceable) -> Tensor | Sliceable:
    if isinstance(rounded, Tensor) and isinstance(remainder, Tensor):
        return rounded.double() + remainder
    double = np.dtype(np.float64)
    return Lazy(
        rounded.shape, double, lambda index: fetch(rounded, *index).astype(double) + fetch(remainder, *index)
    )
