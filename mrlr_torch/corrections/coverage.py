"""Tell whether the views cross every part of the sample from all directions."""

import math

import numpy as np

from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.significance import FALSE_ALARM, FEWEST, SHADED
from mrlr_torch.geometry.angles import gaps_after
from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.scan.views import Views

BRIDGED = np.deg2rad(20)
"""A prior fills in a wedge of missing directions that is narrower than this angle, in radians."""

MAX_RADII = 64
"""The coverage is checked at up to this many distances from the axis."""

SAME_DIRECTION_RAD = 1e-3
"""Rays whose directions differ by no more than this angle count as one direction."""


def missing_directions(views: Views) -> str | None:
    """Return a warning if all views together leave out a wider wedge than as many random angles would."""
    g = views.geometry
    angles = views.angles[views.seen]
    if len(angles) < FEWEST or not g.orbit.on_circle:
        return None
    distances = g.ray_distances()
    some = central_views(views.take(views.sample(views.seen)))
    shaded = some.read().values.mean((0, 1)) > SHADED * some.peak
    shaded &= np.abs(distances) < np.abs(distances).max() - g.orbit.pitch  # the last ring of pixels is slight
    if not shaded.any():
        return None
    radii = np.sort(np.abs(distances[shaded]))[evenly(shaded.sum(), MAX_RADII)]
    wedges = []
    for radius in radii:  # each side of the detector that reaches this far from the axis gives directions
        slant = math.asin(min(radius / g.orbit.radius, 1))
        sides = [(distances.max(), angles - slant), (-distances.min(), angles + slant + np.pi)]
        normals = np.concatenate([of_side for reach, of_side in sides if radius <= reach])
        gaps = gaps_after(np.sort(normals % (2 * np.pi)))
        count = 1 + np.sum(gaps > SAME_DIRECTION_RAD)
        by_chance = 2 * np.pi * math.log(count / FALSE_ALARM) / count
        wedges.append(gaps.max() if gaps.max() > max(BRIDGED, by_chance) else 0.0)
    if not any(wedges):
        return None
    nearest = radii[np.flatnonzero(wedges)[0]] / g.pixel_size
    part = "the image" if wedges[0] else f"part of the image, beyond {nearest:.0f} pixels from the axis,"
    return (
        f"{part} lacks directions: up to {min(np.rad2deg(max(wedges)), 180):.0f}° are never seen, so edges "
        "along them are smeared. It takes half a turn plus the fan, or a whole turn with an offset detector"
    )
