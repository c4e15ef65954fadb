"""What the reader of an MRI format gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class StoredKSpace:
    """The k-space of an MRI file on its grid, before any coil maps are applied.

    Attributes:
        kspace: `(T, coils, H, W)`, complex and centred.
        mask: `(T, H, W)`, True where sampled. H or W may be 1.
        digest: A digest of the stored values from which all else here follows.
        metadata: Facts for people to read.
        notes: What reading has done to the values, by subject.
        calibration: The k-space and the mask of a separate calibration scan, on the same grid.
        whitener: The matrix `(coils, coils)` that makes the coils' noise white, if that noise was measured.
    """

    kspace: Tensor
    mask: Tensor
    digest: str
    metadata: Mapping[str, str]
    notes: Mapping[str, str] = field(default_factory=dict)
    calibration: tuple[Tensor, Tensor] | None = None
    whitener: Tensor | None = None
