"""Describe a scan by any linear operator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from typing import Any, ClassVar

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import real_like
from mrlr_torch.numerics.checks import require_finite, require_ray_weights
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.modules import copied
from mrlr_torch.operators import Operator
from mrlr_torch.scan import holdout
from mrlr_torch.scan.base import BaseScan
from mrlr_torch.scan.transfer import OperatorInTransit, beside, converted


@dataclass(frozen=True, eq=False)
class OperatorScan(BaseScan):
    """Measurements with any linear operator that explains them, such as an `operators.Pair` of functions.

    Complex images get the defaults of MRI, and real ones those of X-ray scans.

    Attributes:
        forward_model: The operator from an image sequence `(T, *space)` to the measurements.
        measurements: `(T, ...)`, real or complex.
        ray_weights: Factors on the squared residuals, which broadcast to the measurements.
        view_axis: The axis of the measurements that counts views, such as radial spokes. Views are held out
            whole, which judges the weights better than single values do.

    `reference`, `unit` and `metadata` are as in `Scan`.

    >>> import mrlr_torch as mrlr
    >>> blur = mrlr.operators.Pair(lambda x: x + x.roll(1, -1), lambda y: y + y.roll(-1, -1), (3, 8, 8))
    >>> OperatorScan(blur, blur(torch.rand(3, 8, 8))).sequence_shape
    (3, 8, 8)
    """

    resizable: ClassVar[bool] = False

    forward_model: Operator
    measurements: Tensor
    ray_weights: Tensor | None = None
    view_axis: int | None = None
    reference: Tensor | None = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.forward_model, Operator):
            kind = type(self.forward_model).__name__
            raise InputError(
                f"a scan needs an Operator, not {kind}; operators.Pair makes one of two functions"
            )
        require_finite("the data", self.data)
        images = self._image_template.shape
        shape = self.data_shape
        if len(images) != self.forward_model.ndim + 1 or shape[:1] != images[:1]:
            raise InputError(
                f"data of shape {shape} belong to images of shape {tuple(images)}, "
                "but they must be one sequence, with the frames first in both"
            )
        if self.view_axis is not None and not 0 < abs(self.view_axis) < len(shape):
            raise InputError(f"view_axis {self.view_axis} is no axis after the frames in shape {shape}")
        if self.ray_weights is not None:
            require_ray_weights(self.ray_weights, shape)
            object.__setattr__(self, "ray_weights", real_like(self.ray_weights, self.data).expand(shape))

    @cached_property
    def _image_template(self) -> Tensor:
        """Zeros with the shape, type and device of an image sequence, which take no memory."""
        with torch.no_grad():
            images = self.forward_model.adjoint(self.data)
        return images.new_zeros(()).expand(images.shape)

    @property
    def modality(self) -> str:
        return "MRI" if self._image_template.is_complex() else "operator"

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        return tuple(self._image_template.shape)

    @property
    def data(self) -> Tensor:
        return self.measurements

    @property
    def dtype(self) -> torch.dtype:
        return self._image_template.dtype

    def operator(self, backend: str = "auto") -> Operator:
        return self.forward_model

    def to(self, *args: Any, **kwargs: Any) -> "OperatorScan":
        """Return the scan moved or cast. Its operator keeps its parameters, which are converted in place."""
        data = converted(self.data, *args, **kwargs)
        model = copied(self.forward_model, share_learned=True).to(data.device, data.real.dtype)
        return replace(self, forward_model=model, measurements=data, reference=beside(self.reference, data))

    def hold_out(
        self, seed: int = 0, share: float = holdout.SHARE
    ) -> tuple["OperatorScan", "OperatorScan"] | None:
        weights = self._weights()
        measured = self._measured_units()
        count = int(measured.sum())
        if count < holdout.FEWEST_MEASUREMENTS:
            return None
        drawn = holdout.draw(count, seed, share).to(measured.device)
        held = torch.zeros_like(measured).masked_scatter_(measured, drawn)
        return replace(self, ray_weights=weights * ~held), replace(self, ray_weights=weights * held)

    def _weights(self) -> Tensor:
        return torch.ones_like(self.data.real) if self.ray_weights is None else self.ray_weights

    def _measured_units(self) -> Tensor:
        measured = self._weights() > 0
        if self.view_axis is None:
            return measured
        others = [axis for axis in range(1, measured.ndim) if axis != self.view_axis % measured.ndim]
        return measured.any(others, keepdim=True)

    def contents(self) -> dict[str, tuple[object, ...]]:
        """Return all that decides a reconstruction. The operator is known by its response to fixed noise."""
        response = self.forward_model(seeded_noise(self._image_template))
        return {"data": (self.data, self.ray_weights), "operator": (response, self.view_axis)}

    def _lines(self) -> list[Tensor]:
        """Return the measured values without the zeros, which an operator's own mask may have left."""
        return [self.data[self.weigh(self.data) != 0]]

    def _own_facts(self) -> dict[str, object]:
        return {"operator": type(self.forward_model).__name__, "data": " × ".join(map(str, self.data_shape))}


def _for_another_process(scan: OperatorScan) -> tuple:
    state = vars(scan) | {"forward_model": OperatorInTransit(scan.forward_model)}
    return object.__new__, (OperatorScan,), state


ForkingPickler.register(OperatorScan, _for_another_process)
