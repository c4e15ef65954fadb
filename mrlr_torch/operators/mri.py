"""Model multi-coil Cartesian MRI."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import as_complex, full_precision
from mrlr_torch.numerics.lanczos import largest_eigenvalue, seeded_noise
from mrlr_torch.numerics.modules import is_learned
from mrlr_torch.operators.base import Operator, keep_constant, require_trailing

MOST_LINES = 64
"""With up to this many sampled lines in a frame, a DFT matrix takes the place of the FFT."""

NORM_TOLERANCE = 3e-3
"""The search for the norm ends when an iteration adds less than this share to its square."""


def _fourier(x: Tensor, axes: list[int], inverse: bool = False) -> Tensor:
    """Return the centred orthonormal DFT."""
    transform = torch.fft.ifftn if inverse else torch.fft.fftn
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


class CartesianMRI(Operator):
    """Multi-coil Cartesian MRI, `mask * FFT(coil_maps * x)`: `(..., T, H, W)` to `(..., T, coils, H, W)`.

    The FFT is centred and orthonormal.

    Args:
        coil_maps: The coils' sensitivities, `(coils, H, W)`, real or complex. An `nn.Parameter` is trained.
        mask: `(T, H, W)`, True where k-space is sampled. H or W may be 1, for a readout that is sampled
            whole.
    """

    maps: Tensor
    mask: Tensor

    def __init__(self, coil_maps: Tensor, mask: Tensor) -> None:
        super().__init__()
        sizes = zip(mask.shape[1:], coil_maps.shape[1:], strict=False)
        if coil_maps.ndim != 3 or mask.ndim != 3 or any(have not in (1, want) for have, want in sizes):
            raise InputError(
                f"coil_maps has shape {tuple(coil_maps.shape)} and the mask {tuple(mask.shape)}, "
                "but they must be (coils, H, W) and (T, H, W)"
            )
        self.shape = (len(mask), *coil_maps.shape[1:])
        if mask.requires_grad:
            raise InputError(
                "a mask is true or false, so it cannot be learned; "
                "put learned weights in front, as in operators.Diagonal(weights) @ CartesianMRI(...)"
            )
        learned = coil_maps.requires_grad or isinstance(coil_maps, nn.Parameter)
        keep_constant(self, "maps", coil_maps if learned else as_complex(coil_maps).resolve_conj().clone())
        self.register_buffer("mask", mask[:, None] != 0)

    def example(self) -> Tensor:
        return as_complex(self.maps.new_zeros(self.shape))

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.shape, (self.shape[0], *self.maps.shape[-3:])

    def fused_with(self, others: Sequence["CartesianMRI"]) -> "CartesianMRI | None":
        """Return one operator for these frames and then those of the `others`, unless any maps are learned.

        It has a copy of the maps for each frame.
        """
        parts = (self, *others)
        if any(map(is_learned, parts)):
            return None
        frames = self.shape[0]
        fused = CartesianMRI(self.maps, torch.cat([A.mask[:, 0].expand(self.shape) for A in parts]))
        fused.maps = torch.cat([A.maps.expand(frames, -1, -1, -1) for A in parts])
        return fused

    def forward(self, x: Tensor) -> Tensor:
        require_trailing("the image sequence", x, self.shape)
        x = as_complex(x)
        return self.mask * _fourier(self.maps.to(x.dtype) * x.unsqueeze(-3), [-2, -1])

    def adjoint(self, y: Tensor) -> Tensor:
        require_trailing("the k-space", y, self.shapes()[1])
        y = as_complex(y)
        return (self.maps.to(y.dtype).conj() * _fourier(self.mask * y, [-2, -1], inverse=True)).sum(-3)

    @torch.no_grad()
    def norm(self, like: Tensor | None = None) -> float:
        start = seeded_noise(self.example())
        cheap, _ = self.compact(self(start))
        square = largest_eigenvalue(lambda x: cheap.adjoint(cheap(x)), start, NORM_TOLERANCE, blocks=1)
        return float(square**0.5)

    def compact(self, data: Tensor) -> tuple[Operator, Tensor]:
        """Return a cheaper operator and data that have the same least-squares term, up to a constant.

        Where few whole lines are sampled, just those are kept, and the readout is transformed once for all.

        Args:
            data: The k-space, `(..., T, coils, H, W)`.
        """
        require_trailing("the k-space", data, self.shapes()[1])
        for flipped in (False, True):
            mask = self.mask.mT if flipped else self.mask
            sampled = mask[:, 0, 0].expand(-1, self.shape[2 - flipped])
            most = int(sampled.sum(1).max())
            if 0 < most <= MOST_LINES and bool((mask == mask[:, :, :1]).all()):
                data = as_complex(data.mT if flipped else data)
                kept, lines = (part[:, :most] for part in sampled.byte().sort(stable=True, descending=True))
                picks = lines[:, None, None].expand(*data.shape[:-1], most)
                hybrid = _fourier(data.gather(-1, picks) * kept[:, None, None], [-2], inverse=True)
                return _Lines(self.maps.to(data.dtype), lines, kept, flipped), hybrid
        return self, self.mask * data


class _Lines(Operator):
    """MRI of the sampled lines alone, `(..., T, coils, readout, lines)`, by a DFT matrix for each frame."""

    maps: Tensor
    dft: Tensor

    def __init__(self, maps: Tensor, lines: Tensor, kept: Tensor, flipped: bool) -> None:
        super().__init__()
        self.flipped = flipped
        self.register_buffer("maps", (maps.mT if flipped else maps).contiguous())
        n = self.maps.shape[-1]
        places = torch.arange(n, device=lines.device, dtype=torch.float64) - n // 2
        turns = places[:, None] * (lines[:, None] - n // 2) / n
        dft = torch.exp(-2j * math.pi * turns) * kept[:, None] / n**0.5
        self.register_buffer("dft", dft.to(maps.dtype))

    def forward(self, x: Tensor) -> Tensor:
        coils = self.maps * (x.mT if self.flipped else x).unsqueeze(-3)
        with full_precision(x.device):
            return (coils.flatten(-3, -2) @ self.dft).unflatten(-2, self.maps.shape[:2])

    def adjoint(self, y: Tensor) -> Tensor:
        with full_precision(y.device):
            coils = (y.flatten(-3, -2) @ self.dft.mH).unflatten(-2, self.maps.shape[:2])
        x = (self.maps.conj() * coils).sum(-3)
        return x.mT if self.flipped else x
