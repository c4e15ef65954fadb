"""The base classes of all scans.

A prior and one solve need only what `BaseScan` offers: the data, their operator and a held-out split. Code
that needs views or a geometry, such as the corrections and the fit of motion, has to ask for an X-ray scan.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import square_norm
from mrlr_torch.operators import Operator
from mrlr_torch.scan.holdout import SHARE
from mrlr_torch.scan.timing import Timing

MEDIAN_DEVIATION = 0.6745
"""The median magnitude of normal noise is this many standard deviations."""


class ScanInfo(ABC):
    """All that is known of a scan without its data, which is enough to plan a run and describe its result.

    Attributes:
        modality: The kind of scan, such as "X-ray" or "MRI".
        resizable: Whether the image's grid is the user's choice.
        periodic: Whether the frames are the phases of a cycle, so that the first follows the last.
        timing: When each view was taken and what was logged with it, if any of that is known.
    """

    resizable: ClassVar[bool]
    notes: tuple[tuple[str, str], ...] = ()
    periodic: bool = False
    timing: Timing | None = None

    if TYPE_CHECKING:  # fields of the subclasses, which order them as they like
        reference: Tensor | None
        unit: str
        metadata: Mapping[str, str]

        @property
        def modality(self) -> str: ...

    @property
    @abstractmethod
    def sequence_shape(self) -> tuple[int, ...]:
        """The shape of a reconstruction, `(T, H, W)` or `(T, D, H, W)`."""

    @property
    def pixel_size(self) -> float:
        """The edge of a reconstruction's pixel, in `unit`."""
        return 1.0

    @property
    @abstractmethod
    def data_shape(self) -> tuple[int, ...]:
        """The shape of the measurements."""

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype:
        """The type of the measurements and of a reconstruction."""

    @abstractmethod
    def _own_facts(self) -> dict[str, object]:
        """Return the part of `facts` that depends on the kind of scan."""

    def require_support(self, backend: str, device: Any) -> None:  # noqa: B027
        """Raise `InputError` if the scan's operator cannot run with this back end on this device."""

    def frame_means(self, values: NDArray) -> NDArray:
        """Return each frame's mean, `(T,)`, of one value for each view, in the order of acquisition."""
        raise NotImplementedError

    def frame_times(self) -> NDArray | None:
        """Return the time of each frame in seconds, if the views have times. Phases have none."""
        seconds = self.timing.seconds if self.timing else None
        return None if seconds is None or self.periodic else self.frame_means(seconds)

    def fitting_reference(self) -> Tensor | None:
        """Return the ground truth, or None if there is none with the shape of a reconstruction."""
        fits = self.reference is not None and self.reference.shape == self.sequence_shape
        return self.reference if fits else None

    def facts(self) -> list[tuple[str, object]]:
        """Return named facts, for people to read."""
        frames, *space = self.sequence_shape
        facts = {"frames": frames, "image": " × ".join(map(str, space)), **self._own_facts()}
        facts |= self.timing.facts() if self.timing else {}
        if self.reference is not None:
            fits = "" if self.fitting_reference() is not None else ", which does not fit these frames"
            facts["reference"] = " × ".join(map(str, self.reference.shape)) + fits
        return [*self.metadata.items(), *facts.items()]


class BaseScan(ScanInfo):
    """A scan in memory: its data, and the operator that predicts them from an image sequence."""

    if TYPE_CHECKING:
        ray_weights: Tensor | None

    @property
    @abstractmethod
    def data(self) -> Tensor:
        """The measurements, with the frames along the first axis."""

    @property
    def data_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.data.dtype

    @abstractmethod
    def operator(self, backend: str = "auto") -> Operator:
        """Return the linear map from an image sequence to `data`, on the data's device.

        Args:
            backend: The projector's back end. Only X-ray scans use it.
        """

    def weigh(self, values: Tensor) -> Tensor:
        """Return `values`, shaped like `data`, times the square roots of the measurements' weights."""
        return values if self.ray_weights is None else self.ray_weights.sqrt() * values

    @abstractmethod
    def hold_out(self, seed: int = 0, share: float = SHARE) -> tuple[Self, Self] | None:
        """Split the scan into two that share no measurement, for cross-validation.

        Args:
            seed: The seed of the random choice of the held-out views or lines, which span the whole scan.
            share: The share of the views or lines that is held out, between 0 and 1.

        Returns:
            The kept scan and the held-out scan, or None if there are too few measurements.
        """

    @abstractmethod
    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return the scan with its tensors moved or cast, as by `Tensor.to`. Complex ones stay complex."""

    @abstractmethod
    def contents(self) -> dict[str, tuple[object, ...]]:
        """Return all that decides a reconstruction, in named groups."""

    @abstractmethod
    def _lines(self) -> list[Tensor]:
        """Return the measured values as lines, once for each direction in which they vary smoothly."""

    def compacted(self) -> Self:
        """Return the scan with as few of its masked measurements as its frames allow."""
        return self

    def windows(self, size: int | str, stride: int | str | None = None) -> Self:
        """Return the scan cut into windows, as `Scan.windows` describes. Only an X-ray scan can be."""
        raise InputError(f"this is an {self.modality} scan, to which window does not apply")

    def phases(self, count: int) -> Self:
        """Return the scan sorted into phases, as `Scan.phases` describes. Only an X-ray scan can be."""
        raise InputError(f"this is an {self.modality} scan, to which phases does not apply")

    def residual(self, predicted: Tensor) -> Tensor:
        """Return the weighted distance of a prediction from the data, relative to the data's weighted norm.

        Args:
            predicted: What the operator makes of an image sequence, shaped like `data`.
        """
        misfit = square_norm(self.weigh(predicted - self.data))
        size = square_norm(self.weigh(self.data))
        return (misfit / size).sqrt()

    def image_residual(self, predicted: Tensor) -> Tensor:
        """Return the `residual` with each frequency counting as it does in the image's error.

        Args:
            predicted: What the operator makes of an image sequence, shaped like `data`.
        """
        return self.judge()(predicted)

    def judge(self) -> Callable[[Tensor], Tensor]:
        """Return `image_residual` as a function that never waits for the device."""
        return self.residual

    def squares_by_view(self, values: Tensor, ramp: bool) -> Tensor:
        """Return the weighted sum of squares of `values` in each measured view or line, on the CPU.

        With `ramp` the frequencies count as in `image_residual`, and without it as in `residual`.
        """
        measured = self._measured_units()
        squares = self.weigh(values).abs().square().sum_to_size(measured.shape)
        return squares[measured].cpu().double()

    def _measured_units(self) -> Tensor:
        """Mark what is measured, with length 1 along the axes of `data` that are held out together."""
        return self.data.new_ones(len(self.data), *[1] * (self.data.ndim - 1), dtype=torch.bool)

    def noise(self) -> float:
        """Return the standard deviation of the data's noise, from their second differences."""
        medians = (float(line.diff(n=2).abs().median()) for line in self._lines() if line.shape[-1] > 2)
        return min(medians, default=0.0) / MEDIAN_DEVIATION / 6**0.5
