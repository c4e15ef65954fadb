"""Rays behind metal have next to no counts. Their line integrals are noisy and far too low."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.significance import FEWEST, significant, spread
from mrlr_torch.scan.views import Block, Views

log = logging.getLogger(__name__)

STARVED = 25
"""With fewer counts than this, a logarithm is biased. The usual ray has to have this many times as many."""

FEWEST_STARVED = 64
"""Fewer starved rays than this do not tell how noisy they are."""

DARKEST = 3.0
"""Counts cannot give a line integral that exceeds that of one count by more than this."""

NOISIEST = 2.0
"""The logarithm of a few counts has a standard deviation below this. More is the sample's own detail."""


@dataclass(frozen=True, eq=False)
class StarvedRays(Correction, name="starved-rays"):
    """A ray that is darker than the `usual` line integral counts in proportion to its photons."""

    usual: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        """The noise tells the counts, so the file need not have them. The dark rays must be as noisy."""
        if min(views.seen.sum(), views.bins) < FEWEST:
            return None
        values = views.gather(views.sample(views.seen))[0]
        levels = values[..., 1:-1]
        noise = np.diff(values, 2) / 6**0.5
        usual = float(np.median(levels[levels >= np.median(levels)]))
        deviation = float(spread(noise[(levels >= np.median(levels)) & (levels <= usual)]))
        empty = usual - 2 * math.log(deviation + 1e-30)  # a ray of this line integral has one count
        starved = minimum_filter(values, (1, 1, 3))[..., 1:-1] > empty - math.log(STARVED)
        if not force:
            if deviation > 1 / STARVED or starved.sum() < FEWEST_STARVED:
                return None
            if np.median(levels[starved]) > empty + DARKEST:
                return None
            if not max(significant() * deviation, 1 / STARVED) < spread(noise[starved]) < NOISIEST:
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
        """A pixel at the metal's edge averages counts and not line integrals, so it is as bad as the next."""
        darkest = maximum_filter(block.values, (1, 3, 3), mode="nearest")
        block.weights[...] *= np.exp(-(darkest - self.usual).clip(min=0))
