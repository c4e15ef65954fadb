"""Tell whether the views cross every part of the sample from all directions."""

import math

import numpy as np

from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.significance import FALSE_ALARM, FEWEST, SHADED
from mrlr_torch.geometry.angles import gaps_after
from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.scan.views import Views

BRIDGED = np.deg2rad(20)
"""A prior fills in a wedge of directions that is narrower than this."""


def missing_directions(views: Views) -> str | None:
    """Return a warning if all views together leave a wider wedge out than random angles would."""
    g = views.geometry
    angles = views.angles[views.seen]
    if len(angles) < FEWEST or not g.orbit.on_circle:
        return None
    distances = g.ray_distances()
    some = central_views(views.take(views.sample(views.seen)))
    if not (shaded := some.read().values.mean((0, 1)) > SHADED * some.peak).any():
        return None
    radii = np.sort(np.abs(distances[shaded]))[evenly(shaded.sum(), FEWEST**2)]
    wedges = []
    for radius in radii:  # a line this far from the axis is met from either side, if the detector has it
        slant = math.asin(min(radius / g.orbit.radius, 1))
        sides = [(distances.max(), angles - slant), (-distances.min(), angles + slant + np.pi)]
        normals = np.sort(np.concatenate([each for reach, each in sides if radius <= reach]) % (2 * np.pi))
        gaps = gaps_after(normals)
        count = 1 + np.sum(gaps > 1e-3)
        by_chance = 2 * np.pi * math.log(count / FALSE_ALARM) / count
        wedges.append(gaps.max() * (gaps.max() > max(BRIDGED, by_chance)))
    if not any(wedges):
        return None
    nearest = radii[np.flatnonzero(wedges)[0]] / g.pixel_size
    part = "the image" if wedges[0] else f"part of the image, beyond {nearest:.0f} pixels from the axis,"
    return (
        f"{part} lacks directions: up to {min(np.rad2deg(max(wedges)), 180):.0f}° are never seen, so edges "
        "along them are smeared. It takes half a turn plus the fan, or a whole turn with an offset detector"
    )
