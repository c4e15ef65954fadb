"""Estimate the sensitivities of MRI coils from the centre of k-space, by ESPIRiT.

All small patches of multi-coil k-space lie in one subspace, which the fully sampled centre reveals. In the
image, the projection onto that subspace is a matrix for each pixel. Its eigenvector with the eigenvalue 1
holds the coils' sensitivities there (Uecker et al., Magnetic Resonance in Medicine 71, 2014).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics.checks import require_finite

WIDEST_REGION = 24
"""The most samples along a side of the calibration region. Further out they add more noise than signal."""

NARROWEST_REGION = 8
"""The fewest samples along a side of the calibration region. Fewer do not resolve the sensitivities."""

WIDEST_PATCH = 6
"""The most samples along a side of a patch. The spectrum of a coil's sensitivity is narrower than that."""

SINGULAR_VALUE_SHARE = 0.02
"""Singular vectors of the patches belong to the subspace down to this share of the largest singular value."""

NOISE_QUANTILE = 0.75
"""The singular value at this share of the way from the largest to the smallest measures the noise."""

LEAST_EIGENVALUE = 0.8
"""A pixel whose largest eigenvalue is below this is outside the body, and its sensitivities are 0."""

RIVAL_EIGENVALUE = 0.9
"""A pixel with two eigenvalues above this holds signal from two places, which one map cannot describe."""

LEAST_PEAK_SHARE = 0.25
"""K-space is not centred if its calibration region does not reach this share of the largest magnitude."""

MOST_COURSES = 16
"""The number of principal time courses with which the mean over time is fitted."""

COURSE_DAMPING = 3e-3
"""The share of a sample's power that the time courses are not expected to explain. It damps their fit."""

BLOCK_ENTRIES = 2**20
"""The pixels' matrices are formed for so many entries at a time, which bounds the memory."""

NO_SIGNAL = (
    "the coil maps cannot be estimated: the centre of k-space holds no signal above its noise; "
    "give the maps with --coil-maps"
)
"""The refusal of k-space in which ESPIRiT finds no body."""


class CoilEstimate(NamedTuple):
    """Coil maps that ESPIRiT has estimated.

    Attributes:
        maps: `(coils, H, W)`, with a root sum of squares of 1 in the body and 0 outside it.
        region: The rows and columns of the calibration region.
        ambiguous_share: The share of the signal's power in pixels that would need a second set of maps.
    """

    maps: Tensor
    region: tuple[int, int]
    ambiguous_share: float


def espirit(kspace: Tensor, mask: Tensor, whitener: Tensor | None = None) -> CoilEstimate:
    """Return the coil maps for the mean over time of centred k-space.

    The maps' phase is relative to the coils' first principal component.

    Args:
        kspace: `(T, coils, H, W)`, complex. Values outside the mask are ignored.
        mask: `(T, H, W)`, True where sampled. H or W may be 1.
        whitener: The matrix `(coils, coils)` that makes the coils' noise white, if it is known. The maps
            are those of the coils as they are in `kspace` either way.
    """
    require_finite("kspace", kspace)
    region = _calibration_region(kspace, mask)
    coils, height, width = kspace.shape[1:]
    whitener = torch.eye(coils).to(region) if whitener is None else whitener.to(region)
    white = torch.tensordot(whitener, region, 1)
    white_maps, ambiguous = _eigenvectors(_subspace(white), height, width)
    maps = torch.tensordot(whitener.inverse().to(white_maps), white_maps, 1)
    reference = torch.tensordot(_principal_component(region).conj().to(maps), maps, 1)
    maps = torch.nn.functional.normalize(maps, dim=0) * torch.exp(-1j * reference.angle())
    if not white_maps.any():
        raise InputError(NO_SIGNAL)
    power = _blurred_power(white, height, width)
    return CoilEstimate(
        maps=maps.to(kspace),
        region=(region.shape[1], region.shape[2]),
        ambiguous_share=float(power[ambiguous].sum() / power.sum()),
    )


def _calibration_region(kspace: Tensor, mask: Tensor) -> Tensor:
    """Return the fully sampled centre of the mean over time, `(coils, rows, columns)`."""
    frames, _, height, width = kspace.shape
    mask = mask.bool().expand(frames, height, width)
    rows, columns = _full_centre(mask.any(0))
    sampled = mask[:, rows, columns]
    if min(sampled.shape[1:]) < NARROWEST_REGION:
        raise InputError(
            f"the coil maps cannot be estimated: over all frames, only the central {sampled.shape[1]} × "
            f"{sampled.shape[2]} samples of k-space are complete, and {NARROWEST_REGION} × "
            f"{NARROWEST_REGION} are needed; give the maps with --coil-maps"
        )
    peaks = torch.zeros_like(kspace[0, 0].real)
    for frame, measured in zip(kspace, mask, strict=True):
        peaks = peaks.maximum(frame.abs().amax(0) * measured)
    if not peaks.any():
        raise InputError(NO_SIGNAL)
    if peaks[rows, columns].max() < LEAST_PEAK_SHARE * peaks.max():
        raise InputError(
            f"the coil maps cannot be estimated: k-space peaks at {divmod(int(peaks.argmax()), width)}, "
            f"not near its centre {height // 2, width // 2}; centre it, or give the maps with --coil-maps"
        )
    sampled = sampled.cpu()
    centre = kspace[..., rows, columns].detach().cpu().to(torch.complex128) * sampled[:, None]
    has_middle = mask[:, height // 2, width // 2].cpu()
    if sampled[has_middle].any(0).all():
        return _fitted_mean(centre[has_middle], sampled[has_middle])
    return _interpolated_mean(centre, sampled)


def _interpolated_mean(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Return a mean over time in which each sample is interpolated between the frames that measure it.

    All samples then stand for the same times, however unevenly they were measured. The first and the last
    frames count less, since most samples cannot be interpolated there.

    Args:
        kspace: `(T, coils, rows, columns)`.
        sampled: `(T, rows, columns)`. Each sample is in at least one frame.
    """
    times = np.arange(len(kspace))
    taper = np.sin(np.pi * (times + 0.5) / len(times))
    mean = torch.empty_like(kspace[0])
    for row, column in np.ndindex(*sampled.shape[1:]):
        measured = times[sampled[:, row, column].numpy()]
        courses = kspace[measured, :, row, column].T.numpy()
        filled = np.array([np.interp(times, measured, course) for course in courses])
        mean[:, row, column] = torch.from_numpy(filled @ taper / taper.sum())
    return mean


def _fitted_mean(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Return the mean over all frames of k-space whose samples are each measured in only some of them.

    The plain mean of a line that was measured while the image was bright is too large beside its neighbours,
    which ESPIRiT would take for a property of the coils. So each sample is fitted with the principal time
    courses of the samples that all frames have, and the mean is that of the fit.

    Args:
        kspace: `(T, coils, rows, columns)`, 0 where it is not sampled.
        sampled: `(T, rows, columns)`. At least one sample is in all frames.
    """
    common = kspace[..., sampled.all(0)].flatten(1)
    vectors, values, _ = torch.linalg.svd(common, full_matrices=False)
    courses = (vectors * values)[:, :MOST_COURSES] * math.sqrt(len(kspace)) / values.norm()
    products = torch.einsum(
        "tyx,tij->yxij", sampled.to(courses), courses.conj()[..., None] * courses[:, None]
    )
    overlaps = torch.einsum("ti,tcyx->yxic", courses.conj(), kspace)
    amplitudes = torch.linalg.solve(products + COURSE_DAMPING * torch.eye(courses.shape[1]), overlaps)
    return torch.einsum("i,yxic->cyx", courses.mean(0), amplitudes)


def _full_centre(sampled: Tensor) -> tuple[slice, slice]:
    """Return the rows and columns of a box that grows from the centre, side by side, while it is sampled."""
    height, width = sampled.shape
    box = torch.tensor([[height // 2, height // 2 + 1], [width // 2, width // 2 + 1]])

    def is_full(box: Tensor) -> bool:
        (top, bottom), (left, right) = box.tolist()
        inside = min(top, left) >= 0 and bottom <= height and right <= width
        return inside and bool(box.diff().max() <= WIDEST_REGION and sampled[top:bottom, left:right].all())

    if not is_full(box):
        return slice(0), slice(0)
    for _ in range(WIDEST_REGION):
        for axis, end, step in (0, 0, -1), (1, 0, -1), (0, 1, 1), (1, 1, 1):
            grown = box.clone()
            grown[axis, end] += step
            if is_full(grown):
                box = grown
    return slice(*box[0].tolist()), slice(*box[1].tolist())


def _patches(region: Tensor) -> Tensor:
    """Return all patches, `(n, coils, rows, columns)`. A narrow region has narrow ones, to have enough."""
    rows, columns = (min(WIDEST_PATCH, side // 3 + 1) for side in region.shape[1:])
    return region.unfold(1, rows, 1).unfold(2, columns, 1).flatten(1, 2).transpose(0, 1)


def _subspace(region: Tensor) -> Tensor:
    """Return an orthonormal basis of what stands above the noise in the patches, in the shape of patches."""
    patches = _patches(region)
    _, values, vectors = torch.linalg.svd(patches.flatten(1), full_matrices=False)
    unit_noise = torch.randn(region.shape, dtype=region.dtype, generator=torch.Generator().manual_seed(0))
    of_unit_noise = torch.linalg.svdvals(_patches(unit_noise).flatten(1))
    place = int(NOISE_QUANTILE * len(values))
    largest_of_noise = of_unit_noise[0] * values[place] / of_unit_noise[place]
    kept = values > max(SINGULAR_VALUE_SHARE * values[0], largest_of_noise)
    if not kept.any():
        raise InputError(NO_SIGNAL)
    return vectors[kept].unflatten(1, patches.shape[1:])


def _waves(pixels: int, frequencies: Tensor) -> Tensor:
    """Return `(pixels, frequencies)`: the columns of a centred inverse DFT, without its normalisation."""
    places = torch.arange(pixels, dtype=torch.float64) - pixels // 2
    return torch.exp(2j * math.pi * places[:, None] * frequencies / pixels)


def _eigenvectors(kernels: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Return the pixels' leading eigenvectors, `(coils, H, W)`, and a mask of those that have a rival.

    An eigenvector whose eigenvalue is too small is 0.
    """
    _, coils, rows, columns = kernels.shape
    # A pixel's matrix is the Fourier transform of the kernels' correlations between each pair of coils.
    spectra = torch.fft.fft2(kernels, s=(2 * rows - 1, 2 * columns - 1))
    products = torch.einsum("nayx,nbyx->abyx", spectra, spectra.conj())
    correlations = torch.fft.fftshift(torch.fft.ifft2(products), (2, 3)) / (rows * columns)
    across = _waves(width, torch.arange(1 - columns, columns))
    down = _waves(height, torch.arange(1 - rows, rows))
    by_column = torch.einsum("wx,abyx->ywab", across, correlations).to(torch.complex64)
    leading = []
    ambiguous = []
    for waves in down.to(by_column).split(max(1, BLOCK_ENTRIES // (width * coils**2))):
        values, vectors = torch.linalg.eigh(torch.tensordot(waves, by_column, 1))
        leading.append(vectors[..., -1] * (values[..., -1:] >= LEAST_EIGENVALUE))
        ambiguous.append((values > RIVAL_EIGENVALUE).sum(-1) > 1)
    return torch.cat(leading).permute(2, 0, 1).contiguous(), torch.cat(ambiguous)


def _principal_component(region: Tensor) -> Tensor:
    """Return the combination of coils with the most signal, in a phase that rounding does not change."""
    samples = region.flatten(1)
    component = torch.linalg.eigh(samples @ samples.mH).eigenvectors[:, -1]
    first_strong = component[component.abs() > component.abs().max() / 2][0]
    return component * first_strong.sgn().conj()


def _blurred_power(region: Tensor, height: int, width: int) -> Tensor:
    """Return `(H, W)`: the sum of squares over the coils of the images that the region alone gives."""
    down = _waves(height, torch.arange(region.shape[1]))
    across = _waves(width, torch.arange(region.shape[2]))
    return (down @ region @ across.T).abs().square().sum(0)
