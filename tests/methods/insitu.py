"""In-situ experiments on balls, whose views are in closed form."""

import numpy as np
import torch

import mrlr_torch as mrlr
from tests.geometry.orbits import picture, poses, shadows

GOLDEN = 111.246
CONTRAST = 0.02


def pores(radius, count, size, solid=False, seed=0):
    """Places that are at least a pore's width apart."""
    rng, places = np.random.default_rng(seed), np.zeros((0, 3))
    for place in rng.uniform(-radius, radius, (2000, 3)) * [1, 1, solid]:
        if (
            np.linalg.norm(place) < radius - size - 1
            and (np.linalg.norm(places - place, axis=1) > 2.3 * size).all()
        ):
            places = np.vstack([places, place])
    return places[:count]


class Rock:
    """A ball with pores, of which two in three fill at once. With `drains`, half of those empty again."""

    def __init__(self, side=32, solid=False, drains=False, fills=True, seed=0):
        self.shape, self.radius, self.size = (side if solid else 1, side, side), 0.45 * side, 2.4
        self.places = pores(self.radius, 9, self.size, solid, seed)
        count = len(self.places)
        self.fill = np.where(fills & (np.arange(count) % 3 > 0), np.linspace(0.12, 0.62, count), np.inf)
        self.drain = np.where(drains & (np.arange(count) % 3 == 1), self.fill + 0.3, np.inf)

    def __call__(self, time):
        wet = (self.fill <= time) & (time < self.drain)
        holes = np.c_[self.places, np.full(len(wet), self.size), CONTRAST * wet - 0.04]
        return np.vstack([(0, 0, 0, self.radius, 0.04), holes])

    def at_pores(self, image):
        """The values at the pores' centres."""
        x, y, z = self.places.T
        index = np.round(np.array([z, -y, x]) + (np.array(self.shape)[:, None] - 1) / 2).astype(int)
        return np.asarray(image).reshape(-1, *self.shape)[:, *index]


def arrays(balls, shape, views, step=GOLDEN, noise=0.01, source=None, seed=0):
    """The named arrays of a scan of these balls."""
    degrees, (rows, _, bins) = step * np.arange(views), shape
    clean = shadows(poses(degrees, source), rows, bins, not source, balls=balls)
    values = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
    ends = {"source_origin": source, "origin_detector": 0, "detector_pixel": 1} if source else {}
    return {"projections": values.astype("f4"), "angles_deg": degrees, **ends}


def scan_of(folder, *setup, name="series.npz", **options):
    np.savez(folder / name, **arrays(*setup, **options))
    return mrlr.load(folder / name)


def frames_of(balls, shape, count):
    return torch.tensor(
        np.array([picture(shape, balls=balls((t + 0.5) / count)) for t in range(count)])
    ).squeeze(1)
