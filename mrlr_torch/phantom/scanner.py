"""Scan any movie with any geometry, with each view at its own time and with photon noise."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from mrlr_torch.errors import InputError, require_count, require_number
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics.checks import require_finite
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.movie import Movie

log = logging.getLogger(__name__)

Images = Callable[[float], Any]
"""A function from a time to the image of that moment."""

MANY_PHOTONS = 100
"""From this expected count on, a normal quantile with a term for the skew serves as the Poisson quantile."""

MOST_PHOTONS = 1e14
"""The most photons a ray that are accepted. Beyond this count the noise is below the rounding of float32."""

LEAST_COUNT = 0.5
"""A ray that gets no photon counts as having this many, so that its logarithm is finite."""

STARVED_SHARE = 0.01
"""If this share of the rays expects less than one photon, the movie's unit is probably wrong."""


def scan_movie(
    movie: ArrayLike | Tensor | Images,
    geometry: Geometry,
    *,
    photons: float | None = 1e4,
    times: ArrayLike | None = None,
    periodic: bool = False,
    seed: int = 0,
) -> Scan:
    """Simulate a scan of your own moving sample, to try a protocol before the experiment.

    The views are taken one after the other, in the order in which the geometry lists them.

    Args:
        movie: The attenuation per unit of the geometry's lengths, as `(states, H, W)` or `(states, D, H, W)`.
            The states share the time equally, and each fades into the next. It may also be a function from a
            time between 0 and 1 to one image. The images span the geometry's image, and should have at least
            twice its pixels along each side, or the reconstruction's own model would make the data.
        geometry: Any geometry, with one frame or several.
        photons: The dose, as the mean count of a ray in the open beam. None gives no noise.
        times: When each view is taken, from 0 at the movie's start to 1 at its end. By default the views
            are evenly spaced in time.
        periodic: Whether the movie is one cycle that repeats. `times` then counts cycles, and gives phases.
        seed: The seed of the noise.

    Returns:
        A scan in the geometry's frames, on the CPU. Its `reference` is the movie in the middle of each frame,
        and stays so when `windows` or `phases` cuts the scan.

    >>> import mrlr_torch as mrlr
    >>> movie = 0.02 * mrlr.phantom.Phantom().frames(np.linspace(0, 1, 10), size=64)
    >>> golden = np.deg2rad(111.246 * np.arange(48))
    >>> beam = mrlr.ParallelBeam(angles_rad=golden, bins=36, image_shape=(32, 32))
    >>> scan_movie(movie, beam, photons=5000).windows(8).reference.shape
    torch.Size([6, 32, 32])
    """
    if not isinstance(geometry, Geometry):
        raise InputError(f"the geometry must be one such as ParallelBeam, not {type(geometry).__name__}")
    count = geometry.frames * geometry.views
    images = movie if callable(movie) else _Fading(_states(movie, geometry), periodic)
    truth = Filmed(images, geometry.image_shape, _times(times, count, periodic), periodic)
    if photons is not None and require_number("photons", photons, above=0) > MOST_PHOTONS:
        raise InputError(f"photons must be at most {MOST_PHOTONS:g}, not {photons:g}; None gives no noise")
    random = np.random.default_rng(require_count("the seed", seed, least=0))

    integrals = _line_integrals(truth, geometry)
    if photons is not None:
        _refuse_if_glowing(integrals, photons)
        _warn_if_opaque(integrals, photons)
        for view in integrals:
            view[...] = with_photon_noise(view, photons, random)

    by_frame = geometry.frames, geometry.views
    scan = Scan(
        torch.from_numpy(integrals).view(geometry.sinogram_shape),
        geometry,
        view_index=torch.arange(count).view(by_frame),
        phase=torch.from_numpy(truth.times % 1).float().remainder(1).view(by_frame) if periodic else None,
        movie=truth,
    )
    return replace(scan, reference=truth.at_views(scan.middle_views()))


@dataclass(frozen=True, eq=False)
class Filmed(Movie):
    """A function of time, with the moment at which each view of a scan has seen it.

    Attributes:
        images: The function that gives the object at any time, on a grid of its own.
        shape: The shape of the scan's image.
        times: The time of each view.
        periodic: Whether the object repeats itself after each unit of time.
    """

    images: Images
    shape: tuple[int, ...]
    times: NDArray
    periodic: bool

    def at_views(self, numbers: NDArray) -> Tensor:
        return self._frames(self.times_of(numbers))

    def at_phases(self, phases: NDArray) -> Tensor | None:
        return self._frames(phases) if self.periodic else None

    def times_of(self, numbers: NDArray) -> NDArray:
        """Return the times of these views, whose numbers need not be whole."""
        return np.interp(numbers, np.arange(len(self.times)), self.times)

    def image(self, time: float) -> Tensor:
        """Return the object on its own grid."""
        image = torch.as_tensor(self.images(time % 1 if self.periodic else time)).detach()
        if image.is_complex():
            raise InputError("the movie must hold real numbers")
        require_finite("the movie", image)
        ratios = [have / want for have, want in zip(image.shape, self.shape, strict=False)]
        if image.ndim != len(self.shape) or not np.allclose(ratios, ratios[0]):
            raise InputError(
                f"the movie's images have shape {tuple(image.shape)}, which is not in proportion to the "
                f"geometry's image of {self.shape}; both have to span the same region"
            )
        return image.float()

    def _frames(self, times: NDArray) -> Tensor:
        return torch.stack([averaged(self.image(time).cpu(), self.shape) for time in times.tolist()])


def averaged(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the mean of an image over each pixel of another grid that spans the same region.

    >>> averaged(torch.tensor([3.0, 6.0, 0.0]), (2,))
    tensor([4., 2.])
    """
    for axis, count in enumerate(shape, image.ndim - len(shape)):
        have = image.shape[axis]
        if have % count == 0:
            image = image.unflatten(axis, (count, -1)).mean(axis + 1)
            continue
        edges = torch.arange(count + 1.0)[:, None] * have / count
        overlaps = (edges - torch.arange(have)).clamp(0, 1).diff(dim=0)
        image = (image.movedim(axis, -1) @ overlaps.T * count / have).movedim(-1, axis)
    return image


def with_photon_noise(integrals: NDArray, photons: float, random: np.random.Generator) -> NDArray:
    """Return line integrals with the Poisson noise of an open beam that has `photons` in each ray.

    Each count is a quantile at a random number of its own. NumPy's sampler would draw another noise for all
    later rays if one ray's mean were rounded otherwise, as it is on another processor.
    """
    from scipy import special, stats

    expected = photons * np.exp(-integrals.astype(float))
    normal = random.standard_normal(expected.shape)
    counts = np.round(expected + normal * np.sqrt(expected) + (normal**2 - 1) / 6)
    if (few := expected < MANY_PHOTONS).any():
        counts[few] = stats.poisson.ppf(special.ndtr(normal[few]), expected[few])
    return np.log(photons / counts.clip(min=LEAST_COUNT))


@dataclass(frozen=True, eq=False)
class _Fading:
    """A list of states as a function of time, by linear interpolation.

    State s lies at the time (s + ½) / count or, in a cycle, at the phase s / count.
    """

    states: Tensor
    periodic: bool

    def __call__(self, time: float) -> Tensor:
        count = len(self.states)
        place = time * count if self.periodic else min(max(time * count - 0.5, 0), count - 1)
        earlier, share = divmod(place, 1)
        return self.states[int(earlier) % count].lerp(self.states[(int(earlier) + 1) % count], share)


def _states(movie: Any, geometry: Geometry) -> Tensor:
    """Return a movie's states as a tensor of float32, or refuse them if they do not suit the geometry."""
    states = movie.detach() if isinstance(movie, Tensor) else np.asarray(movie)
    ndim = len(geometry.image_shape)
    if states.ndim != ndim + 1 or not len(states):
        wanted = "(states, H, W)" if ndim == 2 else "(states, D, H, W)"
        raise InputError(f"the movie has shape {tuple(states.shape)}, but this geometry needs {wanted}")
    is_real = not states.is_complex() if isinstance(states, Tensor) else states.dtype.kind in "biuf"
    if not is_real:
        raise InputError("the movie must hold real numbers")
    return states.float() if isinstance(states, Tensor) else torch.from_numpy(states.astype(np.float32))


def _times(times: ArrayLike | None, count: int, periodic: bool) -> NDArray:
    """Return the checked times of `count` views. Phases that wrap round are unwrapped."""
    if times is None:
        return (np.arange(count) + 0.5) / count
    given = np.array(times, float).ravel()
    if len(given) != count:
        raise InputError(f"there are {len(given)} times, but the geometry has {count} views")
    if not np.isfinite(given).all():
        raise InputError("the times must be finite")
    if periodic:
        return np.unwrap(given, period=1) if (np.diff(given) < 0).any() else given
    if given.min() < 0 or given.max() > 1:
        raise InputError(
            f"the times run from {given.min():g} to {given.max():g}, but the movie from 0 to 1; "
            "divide them by its duration"
        )
    if (np.diff(given) < 0).any():
        raise InputError("the times run backwards; list the views in the order in which they are taken")
    return given


def _line_integrals(truth: Filmed, geometry: Geometry) -> NDArray:
    """Return the noiseless views as `(views, ...)`. Views of the same time are projected together."""
    integrals = np.empty((len(truth.times), *geometry.sinogram_shape[2:]), np.float32)
    coarse = False
    for time in np.unique(truth.times).tolist():
        image = truth.image(time)
        fineness = image.shape[-1] / geometry.image_shape[-1]
        coarse |= fineness <= 1
        views = np.flatnonzero(truth.times == time)
        beam = replace(
            geometry.take(views), image_shape=tuple(image.shape), pixel_size=geometry.pixel_size / fineness
        )
        integrals[views] = Projector(beam).to(image.device)(image[None])[0].numpy(force=True)
    if coarse:
        log.warning(
            "the movie has no more pixels than the geometry's image, so errors will look smaller than a real "
            "scan's; give a finer movie or a coarser image"
        )
    return integrals


def _refuse_if_glowing(integrals: NDArray, photons: float) -> None:
    """Refuse line integrals that are so far below 0 that a ray's count would exceed `MOST_PHOTONS`."""
    if integrals.min() < np.log(photons / MOST_PHOTONS):
        raise InputError(
            f"the movie's line integrals go down to {integrals.min():.3g}; give attenuation per unit of the "
            "geometry's lengths, which is 0 in air, and not Hounsfield units"
        )


def _warn_if_opaque(integrals: NDArray, photons: float) -> None:
    if (starved := (integrals > np.log(photons)).mean()) > STARVED_SHARE:
        log.warning(
            "%.0f%% of the rays expect less than one photon, since the line integrals reach %.3g; is the "
            "movie in attenuation per unit of the geometry's lengths?",
            100 * starved,
            integrals.max(),
        )
