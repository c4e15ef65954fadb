"""Call any network on a scan, so that it sees no masked or held-out measurement."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.nn.unrolled import Unrolled
from mrlr_torch.numerics.modules import arguments_of
from mrlr_torch.operators import Operator
from mrlr_torch.scan import BaseScan, Scan, ScanBatch


def apply(network: Callable[..., Tensor], scans: BaseScan | Iterable[BaseScan], start: Any = None) -> Any:
    """Return a network's images of scans, by the call that `run` makes.

    The call is `network(data, operator)`, with a batch axis of length 1 in front of the data. A network that
    has the argument `ray_weights` or `start` gets that too. Without `ray_weights` it cannot tell which views
    are masked or held out. So each of those is replaced by a measured view of its frame, and any masked rays
    that remain are 0 in the data and in the operator.

    Args:
        network: A module or a function. It returns `(1, T, *space)`.
        scans: A scan, a `ScanBatch` or a list of scans.
        start: The images `(T, *space)` to begin with, or such a sequence for each scan.

    Returns:
        The images `(T, *space)` of one scan. Those of several are stacked, or a list if their shapes differ.

    >>> import mrlr_torch as mrlr
    >>> scan = mrlr.phantom.simulate(size=16, views=40, window=10)
    >>> apply(lambda data, operator: mrlr.fbp(operator.geometry, data), scan).shape
    torch.Size([4, 16, 16])
    """
    if isinstance(network, Unrolled):
        return network(scans, start=start)
    if isinstance(scans, BaseScan):
        scan = as_seen_by(network, scans)
        return called(network, scan, scan.operator(), start)
    batch = ScanBatch(scans)
    starts = [None] * len(batch) if start is None else list(start)
    if len(starts) != len(batch):
        raise InputError(f"there are {len(starts)} starting images for {len(batch)} scans")
    images = [apply(network, scan, each) for scan, each in zip(batch, starts, strict=True)]
    return torch.stack(images) if len({(each.shape, each.dtype) for each in images}) == 1 else images


def require_network(network: Any) -> None:
    """Refuse anything that cannot be called as `network(data, operator)`."""
    name = getattr(network, "__name__", type(network).__name__)
    if isinstance(network, type):
        raise InputError(f"{name} is a class; give an object of it, as in {name}()")
    arguments = list(arguments_of(network).values()) if callable(network) else []
    by_place = [each for each in arguments if each.kind not in (each.KEYWORD_ONLY, each.VAR_KEYWORD)]
    if len(by_place) < 2 and all(each.kind != each.VAR_POSITIONAL for each in by_place):
        raise InputError(
            f"a network has to take data and an operator, and {name} does not; "
            "a module from images to images can be the block of an Unrolled, or a Denoiser"
        )


def takes(network: Callable, argument: str) -> bool:
    """Tell whether a network has an argument of this name."""
    return argument in arguments_of(network)


def needs_start(network: Callable) -> bool:
    """Tell whether a network has the argument `start` without a default."""
    start = arguments_of(network).get("start")
    return start is not None and start.default is start.empty


def as_seen_by(network: Callable, scan: BaseScan) -> BaseScan:
    """Return the scan with measured views in place of its masked ones, unless the network takes weights."""
    if takes(network, "ray_weights") or not isinstance(scan, Scan):
        return scan
    measured = scan.measured_views()
    if measured.all():
        return scan
    places = torch.arange(measured.shape[1])
    picks = places.repeat(len(measured), 1)
    for of_frame, is_measured in zip(picks, measured, strict=True):
        if is_measured.any():
            known = places[is_measured]
            of_frame[:] = known[(places[:, None] - known).abs().argmin(1)]
    return scan.regroup(picks + len(places) * torch.arange(len(picks))[:, None])


def called(
    network: Callable[..., Tensor],
    scan: BaseScan,
    operator: Operator,
    start: Tensor | None,
    precision: torch.dtype | None = None,
) -> Tensor:
    """Return the images `(T, *space)` that a network makes of a scan, with its data in this `precision`."""
    data = scan.data
    measured = scan.weigh(torch.ones_like(data.real)) != 0
    further: dict[str, Tensor] = {}
    if takes(network, "ray_weights"):
        weights = torch.ones_like(data.real) if scan.ray_weights is None else scan.ray_weights
        further["ray_weights"] = weights.expand(data.shape)
    elif scan.ray_weights is not None and not measured.all():
        operator = _Masked(operator, measured)
    if start is not None:
        if not takes(network, "start"):
            raise InputError("the network is to start from an image, but it has no argument `start`")
        further["start"] = start
    elif needs_start(network):
        raise InputError("the network needs an image to start from; give it as `start`")

    def as_batch(values: Tensor) -> Tensor:
        return in_precision(values, precision)[None]

    further = {key: as_batch(value) for key, value in further.items()}
    images = network(as_batch(data * measured), operator, **further)
    expected = (1, *scan.sequence_shape)
    if not isinstance(images, Tensor) or images.shape != expected:
        found = f"shape {tuple(images.shape)}" if isinstance(images, Tensor) else f"a {type(images).__name__}"
        raise InputError(f"the network returns {found}, but the batch of images has shape {expected}")
    if images.is_complex() and not scan.dtype.is_complex:
        raise InputError("the network returns complex images, but those of this scan are real")
    return images[0]


def in_precision(values: Tensor, precision: torch.dtype | None) -> Tensor:
    """Return real or complex values in the precision of a real type. None leaves them as they are."""
    if precision is None:
        return values
    return values.to(torch.promote_types(precision, torch.complex64) if values.is_complex() else precision)


class _Masked(Operator):
    """An operator with 0 for the rays that are not `measured`. It keeps its norm and its geometry."""

    measured: Tensor

    def __init__(self, whole: Operator, measured: Tensor) -> None:
        super().__init__()
        self.whole = whole
        self.ndim = whole.ndim
        self.nonnegative = whole.nonnegative
        self.register_buffer("measured", measured)

    @property
    def geometry(self) -> Any:
        return self.whole.geometry

    def forward(self, x: Tensor) -> Tensor:
        return self.measured * self.whole(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(self.measured * y)

    def example(self) -> Tensor:
        return self.whole.example()

    def norm(self, like: Tensor | None = None) -> float:
        return self.whole.norm(like)

    def whitening(self) -> Tensor | None:
        return self.whole.whitening()
