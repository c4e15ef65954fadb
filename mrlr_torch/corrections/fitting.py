"""Fit the numbers of a geometry, so that one still image explains the views best."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.significance import CLEAR, FEWEST, HARMLESS, significant
from mrlr_torch.corrections.static_image import Still
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.poses import shadows
from mrlr_torch.scan.views import Views

SIDES = {2: (24, 64, 192, 512), 3: (16, 32, 64)}
"""The views are binned to this many bins in turn, for images and for volumes."""

VIEWS = {2: 360, 3: 60}
"""The fit of an image or a volume takes at most this many views."""

STEPS = 8
"""The fit takes at most this many steps at each size."""

OUTLYING = 8
"""A residual that is this many times the median one counts for half, since something has moved there."""

PROBE = 0.1
"""A derivative is taken over a change that moves the sample's shadow by this many bins."""

Build = Callable[[Mapping[str, float]], Geometry]
"""It returns the geometry of all the views for some values of its parameters."""


class Fit(NamedTuple):
    """The parameters have these `values` and leave this `misfit`. Changes within the `doubts` stay out."""

    values: dict[str, float]
    doubts: dict[str, float]
    misfit: float


def fit_geometry(
    views: Views, build: Build, stated_values: Mapping[str, float], start: Mapping[str, float], levels: slice
) -> Fit:
    """Take Gauss-Newton steps, on that part of each derivative which no change of the image can mimic.

    It goes through these `levels` of `SIDES`. Parameters that have no `start` begin at their stated values.
    """
    names = list(stated_values)
    stated = np.array(list(stated_values.values()), float)
    values = np.array([start.get(name, stated_values[name]) for name in names], float)
    doubts = np.full(len(names), np.inf)
    ndim = len(views.geometry.image_shape)

    def geometry(numbers: NDArray) -> Geometry:
        return build(dict(zip(names, numbers.tolist(), strict=True)))

    def solved(numbers: NDArray) -> tuple[Tensor, Tensor]:
        try:
            return (now := still.under(geometry(numbers))).fit(now.data)
        except InputError:  # no scanner is like that
            return images, torch.full_like(left, torch.inf)

    for side in SIDES[ndim][levels]:
        still = Still.of(views, geometry(values), side, VIEWS[ndim])
        images, left = still.fit(still.data)
        for _ in range(STEPS if names else 0):
            now = still.under(geometry(values))
            ways = np.eye(len(names))
            probes = np.array([_probe(now, still.under(geometry(values + PROBE * way))) for way in ways])
            before, after = (
                torch.cat(
                    [still.under(geometry(values + sign * probes * way)).projector(images) for way in ways]
                )
                for sign in (-1, 1)
            )
            slopes = now.fit(after - before)[1][:, 0].double().numpy() / 2
            steps, errors = _significant(left[0, 0].double().numpy(), slopes, (values - stated) / probes)
            doubts = probes * errors
            steps = steps / max(1, np.abs(steps).max() * PROBE / CLEAR)
            if np.abs(steps).max() < 1 / CLEAR:
                values = values + probes * steps
                break
            trials = {length: solved(values + length * probes * steps) for length in (1, 2)}
            length = min(trials, key=lambda length: float(trials[length][1].norm()))
            if trials[length][1].norm() > left.norm() * (1 + HARMLESS):
                break
            values = values + length * probes * steps
            images, left = trials[length]
        if still.factor == 1:
            break
    values = np.where(np.abs(values - stated) > doubts, values, stated)
    found, least = (dict(zip(names, each.tolist(), strict=True)) for each in (values, doubts))
    return Fit(found, least, float(left.norm() / still.filtered(still.data).norm().clamp_min(1e-30)))


def best_of(views: Views, builds: Sequence[Build], start: Mapping[str, float], margin: float) -> int:
    """Return which geometry fits best. The first stands unless one leaves under `margin` of its misfit."""
    misfits = np.array([fit_geometry(views, build, start, {}, slice(2)).misfit for build in builds])
    return int(misfits.argmin()) if misfits.min() < margin * misfits[0] else 0


def _probe(still: Still, changed: Still) -> float:
    """Return the change of a parameter that is worth `PROBE` bins, given the effect of a change of `PROBE`.

    One that hardly moves the shadow gets no more than a unit for each pixel that is binned.
    """
    g = still.beam
    halves = np.array((0, *g.image_shape)[-3:][::-1]) * g.pixel_size / 4
    points = (np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1) * halves
    before, after = (
        np.array(shadows(each.beam.all_poses()[0, :, None], points, g.parallel, g.curved))
        for each in (still, changed)
    )
    return PROBE**2 / max(float(np.abs(after - before).max()), PROBE**2 / still.factor)


def _significant(left: NDArray, slopes: NDArray, moved: NDArray) -> tuple[NDArray, NDArray]:
    """Return the steps and their doubts. Parameters that would not end up clearly `moved` go back."""
    steps = -moved
    doubts = np.zeros(len(moved))
    free = np.ones(len(moved), bool)
    while free.any():
        found, doubts[free] = _regress(left + np.tensordot(moved * ~free, slopes, 1), slopes[free])
        if (clarity := np.abs(moved[free] + found) / (doubts[free] + 1e-30)).min() > 1:
            steps[free] = found
            break
        free[np.flatnonzero(free)[clarity.argmin()]] = False
    return steps, doubts


def _regress(left: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the factors on `slopes` that explain `left`, and the least that would be significant.

    Views with much left count less, since something has moved there. The errors come from the scatter between
    parts of the detector and of the scan.
    """
    weights = 1 / (1 + (left / (OUTLYING * np.median(np.abs(left)) + 1e-30)) ** 2)
    weighted = (slopes * weights).reshape(len(slopes), -1)
    lines = slopes.reshape(len(slopes), -1)
    normal = weighted @ lines.T
    inverse = np.linalg.pinv(normal + 1e-4 * np.trace(normal) * np.eye(len(normal)))
    factors = inverse @ weighted @ left.ravel()
    scores = slopes * weights * (left - np.tensordot(factors, slopes, 1))
    parts = [tile for run in np.array_split(scores, FEWEST, 1) for tile in np.array_split(run, 4, -1)]
    scatter = inverse @ np.stack([part.reshape(len(slopes), -1).sum(1) for part in parts], 1)
    return factors, significant(len(slopes), len(parts) - 1) * np.linalg.norm(scatter, axis=1)
