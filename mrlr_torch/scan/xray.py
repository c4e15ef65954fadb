"""Describe an X-ray scan in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.checks import require_finite, require_ray_weights
from mrlr_torch.operators import Projector
from mrlr_torch.scan import holdout
from mrlr_torch.scan.base import BaseScan
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.movie import Movie
from mrlr_torch.scan.phase import find_phase, require_phase
from mrlr_torch.scan.timing import Timing, closeness, views_in
from mrlr_torch.scan.transfer import beside
from mrlr_torch.scan.views import Views


@dataclass(frozen=True, eq=False)
class Scan(BaseScan):
    """An X-ray scan in frames. A continuous scan is one frame until `windows` or `phases` cuts it.

    Attributes:
        sinogram: Line integrals, `(T, views, bins)` or `(T, views, rows, bins)`.
        geometry: Where each ray went.
        ray_weights: Factors on the squared residuals, shaped like the sinogram. 0 masks a ray out:
            a dead pixel, or a view that only pads a short frame. None means all ones.
        view_index: `(T, views)`, the place of each view in the order of acquisition. Frames that
            share a view share its number. None means that the frames follow one another.
        reference: A ground truth, for scoring only.
        unit: The unit of the geometry's lengths. Images are attenuation per that unit.
        metadata: Text from the file, for people to read.
        notes: What has been corrected in the scan: the name of each correction, and what it did.
        phase: `(T, views)`, each view's own place in the cycle of a periodic motion, in [0, 1).
        periodic: Whether frame t stands for phase t / T. The copies of a view then share its weights.
        timing: The time and any logged signal of each view, by its place in the order of acquisition.
        movie: The true object throughout a simulated scan. `windows` and `phases` take `reference` from it.
    """

    modality: ClassVar[str] = "X-ray"
    resizable: ClassVar[bool] = True

    sinogram: Tensor
    geometry: Geometry
    ray_weights: Tensor | None = None
    view_index: Tensor | None = None
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[tuple[str, str], ...] = ()
    phase: Tensor | None = None
    periodic: bool = False
    timing: Timing | None = None
    movie: Movie | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        shape = self.geometry.sinogram_shape
        if self.sinogram.shape != shape:
            raise InputError(f"the sinogram has shape {tuple(self.sinogram.shape)}, its geometry {shape}")
        require_finite("the sinogram", self.sinogram)
        if self.ray_weights is not None:
            require_ray_weights(self.ray_weights, shape)
            object.__setattr__(self, "ray_weights", self.ray_weights.expand(shape))
        for name, values in (("view_index", self.view_index), ("phase", self.phase)):
            if values is not None and values.shape != shape[:2]:
                raise InputError(f"{name} has shape {tuple(values.shape)}, not {shape[:2]}")
        if self.phase is not None:
            require_phase(self.phase)
        if self.timing:
            self.timing.require_views(int(self.acquisition_order().max()) + 1)

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        return self.geometry.sequence_shape

    @property
    def data(self) -> Tensor:
        return self.sinogram

    @property
    def pixel_size(self) -> float:
        return self.geometry.pixel_size

    def operator(self, backend: str = "auto") -> Projector:
        return Projector(self.geometry, backend).to(self.sinogram.device)

    def require_support(self, backend: str, device: torch.device) -> None:
        require_projector(self.geometry, backend, device, self.dtype)

    def judge(self) -> Callable[[Tensor], Tensor]:
        """Return `image_residual` as a function that never waits for the device.

        Each frequency has to count as it does in the image's error. By the Fourier slice theorem that takes a
        ramp filter. The blur of pixels and bins is undone too.
        """
        filtered = self._measured_part(ramp=True)
        whole = square_norm(filtered(self.sinogram))
        return lambda predicted: (square_norm(filtered(predicted - self.sinogram)) / whole).sqrt()

    def squares_by_view(self, values: Tensor, ramp: bool) -> Tensor:
        """The copies of a view that frames share count as one."""
        squares = square_norm(self._measured_part(ramp)(values), 1).cpu().double()
        numbers, places = self.acquisition_order()[self.measured_views()].unique(return_inverse=True)
        return squares.new_zeros(len(numbers)).index_add_(0, places, squares)

    def _measured_part(self, ramp: bool) -> Callable[[Tensor], Tensor]:
        """Return a function from a sinogram to its weighted measured views, or their filtered spectra."""
        g = self.geometry
        views = self.measured_views().flatten().nonzero()[:, 0].to(self.sinogram.device)
        cycles = torch.fft.rfftfreq(2 * g.bins).to(self.sinogram)
        in_image = cycles * g.bins_a_pixel
        blur = cycles.sinc() * in_image.sinc()
        gains = ((cycles + cycles[1]) / blur**2).where(in_image <= 0.5, 0).sqrt()  # to the image's Nyquist

        def measured_part(values: Tensor) -> Tensor:
            measured = self.weigh(values).flatten(0, 1).index_select(0, views)
            return gains * torch.fft.rfft(measured, 2 * g.bins) if ramp else measured

        return measured_part

    def acquisition_order(self) -> Tensor:
        """Return `view_index`, or its default, as `(T, views)` on the CPU."""
        if self.view_index is not None:
            return self.view_index.cpu()
        return torch.arange(self.geometry.angles_rad.size).view(self.geometry.angles_rad.shape)

    def measured_views(self) -> Tensor:
        """Return `(T, views)` on the CPU, with False for padding and other views that are wholly masked."""
        if self.ray_weights is None:
            return torch.ones(self.geometry.angles_rad.shape, dtype=torch.bool)
        return self.ray_weights.flatten(2).any(-1).cpu()

    def frame_means(self, values: NDArray) -> NDArray:
        """Return each frame's mean, `(T,)`, of one value for each view, in the order of acquisition.

        Padding repeats a frame's own views, and does not count.
        """
        return np.array([values[np.unique(own)].mean() for own in self.acquisition_order().numpy()])

    def middle_views(self) -> NDArray:
        """Return the middle of each frame, as a place in the order of acquisition."""
        return self.frame_means(np.arange(int(self.acquisition_order().max()) + 1.0))

    def distinct_views(self) -> Tensor:
        """Return each measured view's first place in the flat `(T, views)`, in order of acquisition."""
        return self._first_places(self.measured_views())

    def _first_places(self, chosen: Tensor) -> Tensor:
        places = chosen.flatten().nonzero()[:, 0]
        return places[np.unique(self.acquisition_order().flatten()[places].numpy(), return_index=True)[1]]

    def windows(self, size: int | str, stride: int | str | None = None) -> "Scan":
        """Cut the scan into frames: frame t holds views `t * stride` to `t * stride + size - 1`.

        The windows begin anew after each pause. A scan that already has frames is first joined up again.

        Args:
            size: The length of a frame: a number of views, or text such as "180deg" or "2s".
            stride: The step from one frame's start to the next, in the same forms. The default is `size`.
        """
        if self.periodic:
            return self.joined().windows(size, stride)
        exists = self.measured_views() | (self.geometry.frames == 1)  # padding is no view; a dead view is
        first = self._first_places(exists).numpy()
        angles = self.geometry.angles_rad.flat[first]
        numbers = self.acquisition_order().flatten()[first]
        size = views_in("the window", size, angles, self.timing)
        stride = size if stride is None else views_in("the stride", stride, angles, self.timing)
        cuts = self.timing.cuts(numbers.numpy(), size) if self.timing else ()
        frames = Frames.windows(first, size, stride, cuts)
        frames.warn_of_unused(len(first), stride)
        cut = self.regroup(torch.from_numpy(frames.padded()[0]))
        if self.movie:
            return replace(cut, reference=self.movie.at_views(cut.middle_views()))
        as_many_frames = cut.geometry.frames == self.geometry.frames > 1
        if as_many_frames and not np.allclose(cut.middle_views(), self.middle_views()):
            return replace(cut, reference=None)  # it would pass for the truth of the new frames
        return cut

    def phases(self, count: int) -> "Scan":
        """Sort the views into frames by their `phase`: frame t stands for phase `t / count`.

        A view between two frames is in both, with linear weights. Short frames repeat their own views,
        with weight 0. If `phase` is None, it is found from the projections.

        Args:
            count: The number of frames in a cycle, at least 2.

        Raises:
            InputError: The projections show no period, or a frame gets no view.
        """
        count = require_count("the number of phases", count, least=2)
        scan = self.joined()
        if (phase := scan.phase) is None:
            views = replace(scan._as_views(), times=scan.acquisition_order()[0].numpy())
            phase = torch.from_numpy(find_phase(views))[None].to(scan.sinogram.device)
        frames = Frames.phases(np.arange(phase.numel()), phase[0].numpy(force=True), count)
        picks, shares = map(torch.from_numpy, frames.padded())
        if self.movie:
            scan = replace(scan, reference=self.movie.at_phases(np.arange(count) / count))
        return replace(scan, phase=phase, periodic=True).regroup(picks).reweighted(shares)

    def _as_views(self) -> Views:
        """Return the values of all `(T, views)` places, without their weights."""
        g = self.geometry
        values = self.sinogram.numpy(force=True).reshape(-1, g.rows or 1, g.bins)
        return Views.of(values, np.broadcast_to(True, values.shape), g.flattened())

    def joined(self) -> "Scan":
        """Return one frame with each measured view once and at its whole weight, in order of acquisition."""
        scan = replace(self.regroup(self.distinct_views()[None]), periodic=False)
        if not self.periodic or self.ray_weights is None:
            return scan
        measured = self.measured_views()
        weights = self.ray_weights
        places = torch.searchsorted(scan.acquisition_order()[0], self.acquisition_order()[measured])
        total = weights.new_zeros(scan.sinogram.shape)
        return replace(scan, ray_weights=total.index_add(1, places.to(total.device), weights[measured][None]))

    def reweighted(self, factors: Tensor) -> "Scan":
        """Return the scan with a factor on the weights of each view.

        Args:
            factors: `(T, views)`. A factor of 0 masks the view out.
        """
        factors = factors.to(self.sinogram).view(*factors.shape, *[1] * (self.sinogram.ndim - 2))
        return replace(self, ray_weights=factors * (1 if self.ray_weights is None else self.ray_weights))

    def regroup(self, picks: Tensor) -> "Scan":
        """Return the scan with its views sorted into new frames.

        Args:
            picks: `(frames, views)` on the CPU: indices into the flattened `(T, views)` axes.
        """
        weights = self.ray_weights
        return replace(
            self,
            sinogram=self.sinogram.flatten(0, 1)[picks],
            geometry=self.geometry.take(picks.numpy()),
            ray_weights=None if weights is None else weights.flatten(0, 1)[picks],
            view_index=self.acquisition_order().flatten()[picks],
            phase=None if self.phase is None else self.phase.flatten()[picks],
        )

    def compacted(self) -> "Scan":
        measured = self.measured_views()
        g = self.geometry
        picks = (~measured).argsort(dim=1, stable=True)[:, : max(int(measured.sum(1).max()), 1)]
        return self.regroup(picks + g.views * torch.arange(g.frames)[:, None])

    def to(self, *args: Any, **kwargs: Any) -> "Scan":
        sinogram = self.sinogram.to(*args, **kwargs)
        weights = None if self.ray_weights is None else self.ray_weights.to(sinogram)
        phase = None if self.phase is None else self.phase.to(sinogram.device)
        reference = beside(self.reference, sinogram)
        return replace(self, sinogram=sinogram, ray_weights=weights, phase=phase, reference=reference)

    def hold_out(self, seed: int = 0, share: float = holdout.SHARE) -> tuple["Scan", "Scan"] | None:
        numbers = self.view_numbers()
        candidates = numbers[self.measured_views()].unique()
        if len(candidates) < holdout.FEWEST_MEASUREMENTS:
            return None
        length = holdout.bunch_length(numbers, self.measured_views()) if self.periodic else 1
        held = torch.isin(numbers, candidates[holdout.draw_bunches(len(candidates), length, seed, share)])
        return self.reweighted(~held), self.reweighted(held)

    def view_numbers(self) -> Tensor:
        """Return `(T, views)` numbers on the CPU, of which all copies of a view have the same one.

        Windows that were cut before the file was written have no `view_index`. A copy is then told by its
        angle and its values.
        """
        if self.view_index is not None:
            return self.acquisition_order()
        views = self._as_views()
        g = self.geometry
        frames = Frames.in_turn([g.views] * g.frames).without_copies(views.angles, views.are_equal)
        return torch.from_numpy(np.unique(frames.numbers, return_inverse=True)[1]).view(g.frames, -1)

    def contents(self) -> dict[str, tuple[object, ...]]:
        beam = self.geometry.contents()
        of_each_view = torch.from_numpy(beam.pop("poses" if "poses" in beam else "angles_rad"))
        phase = (self.phase,) if self.periodic else ()
        return {
            "data": (self.sinogram, self.ray_weights),
            "geometry": (of_each_view, self.acquisition_order(), beam, *phase),
        } | self._timing_that_counts()

    def _timing_that_counts(self) -> dict[str, tuple[object, ...]]:
        parts = {
            "times": closeness(self.frame_times()),
            "signal": self.timing.signal if self.timing else None,
        }
        return {name: (values.astype("f4"),) for name, values in parts.items() if values is not None}

    def _lines(self) -> list[Tensor]:
        return [self.sinogram[self.measured_views()]]

    def _own_facts(self) -> dict[str, object]:
        ends = float(self.sinogram.min()), float(self.sinogram.max())
        counts = self.measured_views().sum(1).numpy() if self.periodic else None
        weights = (self.joined() if self.periodic else self).ray_weights
        masked = 0 if weights is None else int((weights == 0).sum())
        rays = 0 if weights is None else weights.numel()
        return ray_facts(self.geometry, self.unit, ends, counts, self.phase is not None, masked, rays)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanPart(Scan):
    """Some frames and rows of a larger scan.

    Attributes:
        mean_view: The mean view of the whole scan, over all its frames and on all its rows.
        rows: The rows of the whole scan that this part has.
    """

    mean_view: Tensor
    rows: slice


def require_projector(g: Geometry, backend: str, device: torch.device, dtype: torch.dtype) -> None:
    """Raise `InputError` if the back end cannot project this geometry, by building it for one view."""
    Projector(g.take([0]), backend).engine(device, dtype)


def ray_facts(
    g: Geometry,
    unit: str,
    ends: tuple[float, float],
    counts: NDArray | None,
    phase: bool,
    masked: int,
    rays: int,
) -> dict[str, object]:
    """Return the facts of an X-ray scan, for people to read.

    Args:
        g: The scan's geometry.
        unit: The unit of the geometry's lengths.
        ends: The least and the greatest line integral.
        counts: The number of views in each frame of a periodic scan, or None for any other scan.
        phase: Whether each view has a phase.
        masked: The number of rays with weight 0.
        rays: The number of all rays.
    """
    degrees = np.rad2deg(g.angles_rad)
    facts: dict[str, object] = {
        "beam": type(g).__name__.removesuffix("Beam").lower(),
        "views a frame": g.views,
        "angles": f"{degrees.min():.6g}° to {degrees.max():.6g}°",
    }
    for key, value in g.numbers().items():
        if value:
            facts[key.replace("_", " ")] = True if value is True else f"{value:.6g}"
    if g.exposure:
        facts["turn during an exposure"] = f"{np.rad2deg(g.exposure.turn_rad):.4g}°"
    facts["unit of length"] = unit
    facts["line integrals"] = f"{ends[0]:.4g} to {ends[1]:.4g}"
    if counts is not None:
        facts["views a frame"] = f"{counts.min()} to {counts.max()}, shared between neighbouring phases"
    elif phase:
        facts["phase"] = "given for each view"
    if masked:
        facts["masked rays"] = f"{masked:.0f} of {rays}"
    return facts
