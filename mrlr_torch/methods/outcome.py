"""The outcome of a whole reconstruction, and its residual."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mrlr_torch.corrections.choice import CORRECTIONS, forced
from mrlr_torch.errors import InputError
from mrlr_torch.methods.motion.mechanics import strain_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import PairedTest
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.blocks import fetch
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.base import ScanInfo

_ARRAY_ATTRIBUTES = ("motion", "displacement", "displacement_error", "event_time")
"""The further arrays that are attributes of an `Outcome`."""


class Residual(NamedTuple):
    """How the data that an image predicts differ from the corrected data, with the rays' weights.

    Attributes:
        misfit, size: The sum of the squares of each frame's differences, and of its data.
        picture: `(T, H, W)`: the differences in the middle row, or their length over an MRI scan's coils.
    """

    misfit: Tensor
    size: Tensor
    picture: Tensor

    @staticmethod
    def of(scan: BaseScan, predicted: Tensor, row: int | None = None) -> "Residual":
        """Return the residual of `predicted` data. The picture shows this `row`, or else the middle one."""
        differences = scan.weigh(predicted - scan.data)
        picture = differences
        if picture.is_complex():
            picture = torch.linalg.vector_norm(picture, dim=1) if picture.ndim > 3 else picture.abs()
        while picture.ndim < 3:
            picture = picture[:, None]
        if picture.ndim > 3:
            picture = picture.flatten(2, -2)
            picture = picture[:, :, picture.shape[2] // 2 if row is None else row].clone()
        return Residual(square_norm(differences, 1), square_norm(scan.weigh(scan.data), 1), picture)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The frames that `run` has made, with all else that it has found.

    Attributes:
        image: The sequence, `(T, H, W)` or `(T, D, H, W)`.
        converged: Whether the last solve met its stopping rule.
        history: The last solve's history, as in `Result`.
        method: The method with every choice filled in. Running it gives the same image without the search.
        motion: From the method "motion", `(T, ndim, *space)`: the point whose mean position is pixel p lies
            at p + motion[t] in frame t, in pixels along each axis. `operators.Warp` takes it.
        scan: What the image explains, if corrections made that differ from the scan that was given.
        event_time: From the method "events", `space`: when each voxel first changes, in seconds or else in
            views. It is NaN where nothing changes.
        displacement: From "motion", shaped like `motion`: the point at pixel p in the reference scan before,
            or else in the first frame, lies at p + displacement[t] in frame t. It is None if the views do
            not determine it.
        verdicts: Each paired test on held-out views that decided something: its `question`, `challenger` and
            `incumbent`, the challenger's `gain` with its `standard_error`, and whether it `won`.
        extras: The arrays of another package's method, by name. `fields` has them with those above.
        displacement_error: The standard error of each component of `displacement`, as far as the views tell.
            It is large in air, in uniform regions, along edges, and along rays that are all alike.
    """

    image: Tensor
    method: Method
    converged: bool = True
    history: dict[str, list[float]] = field(default_factory=dict)
    motion: Tensor | None = None
    scan: Any = None
    event_time: Tensor | None = None
    displacement: Tensor | None = None
    verdicts: tuple[PairedTest, ...] = ()
    extras: Mapping[str, Tensor] | None = None
    displacement_error: Tensor | None = None

    def with_arrays(self, arrays: Mapping[str, Any]) -> Self:
        """Return the outcome with a method's further arrays, by their names in a result."""
        named = {name: array for name, array in arrays.items() if name in _ARRAY_ATTRIBUTES}
        others = {name: array for name, array in arrays.items() if name not in named}
        return replace(self, **named, extras=others or None)

    @cached_property
    def strain(self) -> Tensor | None:
        """The Green–Lagrange strain of `displacement`, as `(T, ndim, ndim, *space)`."""
        if self.displacement is None:
            return None
        return torch.from_numpy(fetch(strain_of(self.displacement))).to(self.device)

    @property
    def notes(self) -> dict[str, str]:
        """What each correction did, by its name, and under "warning" why the image is in doubt.

        A method that was given up for its fallback has the reason under its name.
        """
        return dict(self.scan.notes) if self.scan else {}

    def fields(self) -> dict[str, Any]:
        """Return the arrays besides the frames, by their names in a result."""
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _ARRAY_ATTRIBUTES}
        arrays["strain"] = None if self.displacement is None else strain_of(self.displacement)
        arrays |= self.extras or {}
        return {name: array for name, array in arrays.items() if array is not None}

    @property
    def device(self) -> str:
        """The device on which the image was made."""
        return str(self.image.device)

    def residual(self, scan: Any) -> Residual:
        """Return the residual against the `scan` that the image was made from."""
        scan = self.scan or scan
        return Residual.of(scan, scan.operator(self.method.backend)(self.image))

    def record(self, others: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return this image's settings, by key and after any `others`, with what was corrected."""
        insisted = forced(self.method.corrections)
        names = [name for name in CORRECTIONS if name in self.notes]
        made = ",".join(f"force-{name}" if name in insisted else name for name in names) or "none"
        facts = {"corrections": made, "device": self.device, "converged": self.converged}
        return {**(others or {}), **self.method.by_key(), **facts}


def require_outcome(scan: object, outcome: object) -> None:
    """Refuse arguments that are not a scan and what `run` has made of it."""
    if not isinstance(scan, ScanInfo):
        raise InputError(f"the scan comes after the path and before the outcome, not {type(scan).__name__}")
    if not isinstance(outcome, Outcome):
        raise InputError(
            f"the outcome must be what mrlr.run returns, not {type(outcome).__name__}; "
            "run takes any prior or network"
        )
