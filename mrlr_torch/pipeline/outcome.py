"""The last stage: put a run's arrays together without their margin. Those in a store are read on demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.methods import Method
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.methods.recipe import ResultArray
from mrlr_torch.methods.validation import PairedTest
from mrlr_torch.numerics.blocks import Index, Lazy, Sliceable, fetch
from mrlr_torch.numerics.remainders import reunited
from mrlr_torch.pipeline.empty_frames import with_empty_frames_marked
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers.loop import History


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """What the pieces have given, with any margin still on it.

    Attributes:
        image: The frames, in memory or in the store.
        method, converged, history, verdicts: As in `Outcome`.
        scan: The corrected scan.
        arrays: The further arrays of the pieces, in their stacked shapes.
        prepared: A function that makes each prepared array, in its stacked shape.
        residual: The residual of a scan in pieces, which is never in memory to compute that later.
    """

    image: Tensor | Sliceable
    method: Method
    converged: bool
    history: History
    verdicts: tuple[PairedTest, ...]
    scan: ScanInfo
    arrays: Mapping[ResultArray, Tensor | Sliceable]
    prepared: Mapping[ResultArray, Callable[[], Tensor | Sliceable]]
    residual: Residual | None


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredOutcome(Outcome):
    """The outcome of a run in pieces, whose arrays lie in its store and whose residual is known."""

    known_residual: Residual

    def residual(self, scan: Any) -> Residual:
        return self.known_residual

    @property
    def device(self) -> str:
        return str(self.known_residual.picture.device)


def assemble(solved: Solved, space: tuple[int, ...], from_file: bool) -> Outcome:
    """Return the outcome on a grid of the shape `space`, which is the one that was asked for."""
    solved = replace(solved, scan=with_empty_frames_marked(solved.scan))
    common: dict[str, Any] = {
        "image": cropped(solved.image, space),
        "method": solved.method,
        "converged": solved.converged,
        "history": solved.history,
        "verdicts": solved.verdicts,
    }
    if solved.residual is not None:
        outcome: Outcome = StoredOutcome(**common, scan=solved.scan, known_residual=solved.residual)
    elif solved.scan.notes or from_file:
        outcome = Outcome(**common, scan=_explained_by_crop(solved, space))
    else:  # the caller has the very scan that the image explains
        outcome = Outcome(**common)
    stacked = {array: make() for array, make in solved.prepared.items()} | dict(solved.arrays)
    presented = {array.name: _presented(array, each, space) for array, each in stacked.items()}
    return outcome.with_arrays(reunited(presented))


def _presented(array: ResultArray, stacked: Tensor | Sliceable, space: tuple[int, ...]) -> Tensor | Sliceable:
    """Return a further array without its margin, and without an axis of frames that it does not need."""
    inner = cropped(stacked, space)
    if array.per_frame:
        return inner
    if isinstance(inner, Tensor):
        return inner[0]
    return Lazy(inner.shape[1:], inner.dtype, lambda index: fetch(inner, slice(1), *index)[0])


def cropped(images: Any, shape: tuple[int, ...]) -> Any:
    """Return a tensor or an array on the disk without the margin around this shape in its last axes."""
    shape = (*images.shape[: -len(shape)], *shape)
    if images.shape == shape:
        return images
    margins = [(have - want) // 2 for have, want in zip(images.shape, shape, strict=True)]
    if isinstance(images, Tensor):
        return pad(images, [-margin for margin in reversed(margins) for _ in ("before", "after")])

    def read(index: Index) -> np.ndarray:
        sides = zip(index, margins, shape, strict=True)
        ranges = [range(margin, margin + size)[part] for part, margin, size in sides]
        first, second, *others = (slice(each.start, each.stop) for each in ranges)
        return images[first, second][:, :, *others]

    return Lazy(shape, images.dtype, read)


def _explained_by_crop(solved: Solved, space: tuple[int, ...]) -> BaseScan:
    """Return the scan on the grid that was asked for, less the projection of the image's margin."""
    if solved.image.shape[1:] == space:
        return cast(BaseScan, solved.scan)
    scan = cast(Scan, solved.scan)
    backend = solved.method.backend
    narrow = replace(scan, geometry=replace(scan.geometry, image_shape=space))
    image = cast(Tensor, solved.image)
    of_margin = scan.operator(backend)(image) - narrow.operator(backend)(cropped(image, space))
    return replace(narrow, sinogram=scan.sinogram - of_margin)
