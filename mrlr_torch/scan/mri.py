"""Describe an MRI scan in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics.checks import require_finite
from mrlr_torch.operators import CartesianMRI
from mrlr_torch.scan import holdout
from mrlr_torch.scan.base import BaseScan
from mrlr_torch.scan.transfer import beside, converted


def require_fitting_mask(mask: Tensor, kspace: Tensor) -> None:
    """Refuse a mask that is empty, or does not fit k-space of the shape `(T, coils, H, W)`."""
    frames, _, height, width = kspace.shape
    shape = tuple(mask.shape)
    if len(shape) != 3 or shape[0] != frames or shape[1] not in (1, height) or shape[2] not in (1, width):
        raise InputError(f"the mask has shape {shape}, which does not fit frames {frames, height, width}")
    if not mask.any():
        raise InputError("the mask is empty, so nothing is left to reconstruct from")


@dataclass(frozen=True, eq=False)
class MRIScan(BaseScan):
    """A dynamic multi-coil Cartesian MRI scan, in the convention of the centred orthonormal FFT.

    Attributes:
        kspace: `(T, coils, H, W)`, complex. Values outside the mask are ignored.
        mask: `(T, H, W)`, True where sampled. H or W may be 1, for a readout that is sampled whole.
        coil_maps: `(coils, H, W)`, complex.
        file_digests: For a scan from a file, digests of what is stored there. Unlike the arrays, which may
            have been computed from that, they are the same on every processor.

    `reference`, `unit`, `metadata` and `notes` are as in `Scan`.
    """

    modality: ClassVar[str] = "MRI"
    resizable: ClassVar[bool] = False
    ray_weights = None

    kspace: Tensor
    mask: Tensor
    coil_maps: Tensor
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[tuple[str, str], ...] = ()
    file_digests: Mapping[str, str] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        shape = tuple(self.kspace.shape)
        if len(shape) != 4 or self.coil_maps.shape != shape[1:]:
            raise InputError(
                f"kspace has shape {shape} and coil_maps {tuple(self.coil_maps.shape)}, "
                "but they must be (T, coils, H, W) and (coils, H, W)"
            )
        require_fitting_mask(self.mask, self.kspace)
        require_finite("kspace", self.kspace)
        require_finite("coil_maps", self.coil_maps)

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        return (self.kspace.shape[0], *self.kspace.shape[2:])

    def to(self, *args: Any, **kwargs: Any) -> "MRIScan":
        kspace = converted(self.kspace, *args, **kwargs)
        return replace(
            self,
            kspace=kspace,
            mask=self.mask.to(kspace.device),
            coil_maps=self.coil_maps.to(kspace),
            reference=beside(self.reference, kspace),
        )

    @property
    def data(self) -> Tensor:
        return self.kspace

    def operator(self, backend: str = "auto") -> CartesianMRI:
        return CartesianMRI(self.coil_maps, self.mask)

    def weigh(self, values: Tensor) -> Tensor:
        return values * self.mask[:, None]

    def hold_out(self, seed: int = 0, share: float = holdout.SHARE) -> tuple["MRIScan", "MRIScan"] | None:
        mask = self.mask.bool()
        for axis in (1, 2):  # a readout is held out whole
            if mask.narrow(axis, 0, 1).expand_as(mask).equal(mask):
                mask = mask.narrow(axis, 0, 1)
                break
        # What every frame samples is the centre of k-space, which no frame can do without.
        varying = mask & ~mask.all(0)
        candidates = varying if varying.any() else mask
        count = int(candidates.sum())
        if count < holdout.FEWEST_MEASUREMENTS:
            return None
        drawn = holdout.draw(count, seed, share).to(mask.device)
        held = torch.zeros_like(mask).masked_scatter_(candidates, drawn)
        return replace(self, mask=mask & ~held), replace(self, mask=held)

    def _measured_units(self) -> Tensor:
        return self.mask.bool()[:, None]

    def contents(self) -> dict[str, tuple[object, ...]]:
        return {"data": (self.kspace, self.mask), "coil_maps": (self.coil_maps,)}

    def _lines(self) -> list[Tensor]:
        sampled = self.mask.bool()[:, None].expand_as(self.kspace)
        return [self.kspace.mT[sampled.mT], self.kspace[sampled]]

    def _own_facts(self) -> dict[str, object]:
        return {"coils": len(self.coil_maps), "sampled": f"{self.mask.float().mean():.1%} of k-space"}
