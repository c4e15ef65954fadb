"""A few numbers of an X-ray scan, which a result keeps so that its scan can be told from any other.

They are values and no digest, since reading a scan rounds differently on each processor.
"""

from collections.abc import Sequence

import numpy as np

from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.scan import Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews

SAMPLED_VIEWS = 32
"""The sample comes from this many views, from all over the scan."""

SAMPLED_BINS = 8
"""The sample has the mean of each of this many parts of a view's middle row."""

TOLERANCE = 1e-4
"""Two samples are of one scan if they differ by less than this share of their largest value."""


def sample_of(scan: ScanInfo) -> list[float]:
    """Return the sample of a scan in its frames, before the run's corrections. Only X-ray scans have one."""
    if not isinstance(scan, Scan | FramedViews):
        return []
    measured = np.flatnonzero(scan.measured_views().numpy())
    places = measured[evenly(len(measured), SAMPLED_VIEWS)]
    if not len(places):
        return []
    g = scan.geometry
    row = (g.rows or 1) // 2
    if isinstance(scan, Scan):
        lines = scan.sinogram.reshape(-1, g.rows or 1, g.bins)[places.tolist(), row].numpy(force=True)
    else:
        numbers, order = np.unique(scan.frames.padded()[0].flat[places], return_inverse=True)
        lines = scan.views.read(numbers, range(row, row + 1)).values[order, 0]
    parts = np.array_split(lines.astype(np.float64), min(SAMPLED_BINS, g.bins), axis=1)
    return [float(f"{mean:.6g}") for part in parts for mean in part.mean(1)]


def are_alike(sample: Sequence[float], other: Sequence[float]) -> bool:
    """Return whether two samples are of the same scan."""
    if len(sample) != len(other):
        return False
    return bool(np.abs(np.subtract(sample, other)).max() <= TOLERANCE * np.abs(sample).max())
