"""Weigh down rays with next to no counts, as behind metal. Their line integrals are noisy and far too low."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.significance import FEWEST, significant, spread
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Block, Views

log = logging.getLogger(__name__)

STARVED_COUNTS = 25
"""A ray with fewer counts than this is starved, since its logarithm is biased."""

MAX_USUAL_NOISE = 1 / 25
"""Starvation is proved only if the usual line integral has no more noise than this, that of 625 counts."""

MIN_STARVED_NOISE = 1 / 25
"""The line integrals of starved rays have a standard deviation above this."""

MAX_STARVED_NOISE = 2.0
"""The logarithm of a few counts has a standard deviation below this. More is the sample's own detail."""

MIN_STARVED_RAYS = 64
"""Fewer starved rays than this do not tell how noisy they are."""

MAX_BEYOND_ONE_COUNT = 3.0
"""Counts cannot give a line integral that exceeds that of one count by more than this."""


@dataclass(frozen=True, eq=False)
class StarvedRays(Correction, name="starved-rays"):
    """Photon starvation, which is mended by weighing the dark rays in proportion to their counts.

    Attributes:
        usual: The line integral of a usual ray through the sample. Darker rays lose weight.
    """

    usual: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        """Return the correction if the darkest rays are as noisy as their few counts would make them.

        The counts are inferred from the noise of the usual rays, so the file need not have them.
        """
        if min(views.seen.sum(), views.bins) < FEWEST:
            return None
        values = views.gather(views.sample(views.seen))[0]
        levels = values[..., 1:-1]
        noise = np.diff(values, 2) / 6**0.5
        darker_half = levels >= np.median(levels)
        usual = float(np.median(levels[darker_half]))
        deviation = float(spread(noise[darker_half & (levels <= usual)]))
        one_count = usual - 2 * math.log(deviation + TINY)  # the line integral of a ray with one count
        starved = minimum_filter(values, (1, 1, 3))[..., 1:-1] > one_count - math.log(STARVED_COUNTS)
        if not force:
            if deviation > MAX_USUAL_NOISE or starved.sum() < MIN_STARVED_RAYS:
                return None
            if np.median(levels[starved]) > one_count + MAX_BEYOND_ONE_COUNT:
                return None
            least_noise = max(significant() * deviation, MIN_STARVED_NOISE)
            if not least_noise < spread(noise[starved]) < MAX_STARVED_NOISE:
                return None
            log.warning(
                "%.1f%% of the rays are starved of photons, as behind metal. All methods but fbp give "
                "them little weight, and the values in the densest parts are too low",
                100 * starved.mean(),
            )
        return cls(f"weighed the rays by their counts, where a line integral is above {usual:.3g}", usual)

    def reach(self, views: Views) -> int:
        return 1

    def apply(self, block: Block) -> None:
        """Weigh each ray by its counts, or by those of its darkest neighbour.

        A pixel at the metal's edge averages counts and not line integrals, so it is as bad as its neighbour.
        """
        darkest = maximum_filter(block.values, (1, 3, 3), mode="nearest")
        block.weights[...] *= np.exp(-(darkest - self.usual).clip(min=0))
