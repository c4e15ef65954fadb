"""From a scan as it was read to one that the plain model explains."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.corrections.consistency import warn_of_misfit
from mrlr_torch.corrections.drift import remove_drift
from mrlr_torch.corrections.outliers import mask_erratic_pixels, mask_lost_views, mask_zingers
from mrlr_torch.corrections.stripes import remove_stripes
from mrlr_torch.corrections.tilt import remove_tilt
from mrlr_torch.corrections.truncation import Extent, find_extent, with_margin, without_outside
from mrlr_torch.corrections.views import Views, views_of, with_views
from mrlr_torch.scan import BaseScan, Scan

log = logging.getLogger(__name__)

ON_VIEWS: dict[str, Callable[[Views], str | None]] = {
    "lost-views": mask_lost_views,
    "bad-pixels": mask_erratic_pixels,
    "zingers": mask_zingers,
    "drift": remove_drift,
    "stripes": remove_stripes,
    "tilt": remove_tilt,
}
"""Each mends its flaw in place and says what it did, or finds none and changes nothing."""


@dataclass(frozen=True, eq=False)
class Corrected:
    """What to solve for in place of a scan.

    Attributes:
        scan: Its grid may have a margin around the image that was asked for.
        shape: Of that image.
        start: An image to start from.
    """

    scan: BaseScan
    shape: tuple[int, ...]
    start: Tensor | None = None

    def crop(self, images: Tensor) -> Tensor:
        """Without the margin."""
        margins = [
            (have - want) // 2 for have, want in zip(images.shape[::-1], self.shape[::-1], strict=False)
        ]
        return pad(images, [-margin for margin in margins for _ in range(2)]) if any(margins) else images

    def explained_by_crop(self, images: Tensor, backend: str) -> BaseScan:
        """The scan on the grid that was asked for, less the shadow of what `images` have in the margin."""
        if images.shape[1:] == self.shape:
            return self.scan
        wide = cast(Scan, self.scan)
        narrow = replace(wide, geometry=replace(wide.geometry, image_shape=self.shape))
        margin = wide.operator(backend)(images) - narrow.operator(backend)(self.crop(images))
        return replace(narrow, sinogram=wide.sinogram - margin)


def correct(scan: BaseScan, allowed: set[str], backend: str, margin: bool) -> Corrected:
    """Mend the flaws that an X-ray scan shows and note them in it, and warn if no image could fit it.

    Args:
        allowed: The corrections that may be made.
        margin: Whether the method needs room for matter outside the image. `fbp` pads the views instead.
    """
    shape = scan.sequence_shape[1:]
    if not isinstance(scan, Scan):
        return Corrected(scan, shape)
    views, places = views_of(scan)
    notes = [(name, note) for name, mend in ON_VIEWS.items() if name in allowed and (note := mend(views))]
    if notes:
        scan = with_views(scan, views, places)
    scan, extent = conclude(scan, views, notes, allowed, backend, scan.pixel_size)
    if not (extent and margin):
        return Corrected(scan, shape)
    larger, start = without_outside(
        replace(scan, geometry=with_margin(scan.geometry, extent)), extent, backend
    )
    return Corrected(larger, shape, start)


def conclude(
    scan: Scan, views: Views, notes: list[tuple[str, str]], allowed: set[str], backend: str, pixel: float
) -> tuple[Scan, Extent | None]:
    """The scan with the notes on its mended views and any warning, and the extent to allow for, if any.

    The note on that counts in pixels of this size.
    """
    extent = find_extent(views, scan.geometry)
    if extent and "truncation" in allowed:
        notes = [*notes, ("truncation", f"allowed for matter outside the image, {extent.describe(pixel)}")]
    for name, note in notes:
        log_correction(name, note)
    if warning := warn_of_misfit(scan, views, extent, backend):
        notes = [*notes, ("warning", warning)]
    return replace(
        scan, notes=(*scan.notes, *notes)
    ) if notes else scan, extent if "truncation" in allowed else None


def log_correction(name: str, note: str) -> None:
    log.info("%s (--corrections no-%s turns this off)", note, name)
