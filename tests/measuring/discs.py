"""A disc with an inclusion that brightens, whose views are known in closed form."""

import numpy as np
import torch

import mrlr_torch as mrlr

SIZE, FRAMES, WINDOW = 32, 16, 8
HOST, GAIN, NOISE = 0.02, 0.01, 0.01
CENTRE, RADIUS = (3.0, -4.0), 6.0  # x and y of the inclusion; y runs up the image
STRONG = {"name": "tv", "weight": 3e-4, "time_weight": 3e-3}


def chords(angles, bins, centre, radius):
    """The mean length within a disc of the rays of each bin, as `(views, bins)`."""
    middle = centre[0] * np.cos(angles) + centre[1] * np.sin(angles)
    edges = ((np.arange(bins + 1) - bins / 2 - middle[:, None]) / radius).clip(-1, 1)
    return radius**2 * np.diff(np.arcsin(edges) + edges * np.sqrt(1 - edges**2))


def level(views, count=FRAMES * WINDOW):
    """The attenuation of the inclusion at the time of these views."""
    return HOST + GAIN * np.asarray(views) / count


def views(seed=0, step_deg=111.246, host_radius=13.0, count=FRAMES * WINDOW):
    """The noisy sinogram and its angles."""
    angles = np.deg2rad(step_deg * np.arange(count))
    gains = level(np.arange(count), count)[:, None] - HOST
    exact = HOST * chords(angles, SIZE, (0, 0), host_radius) + gains * chords(angles, SIZE, CENTRE, RADIUS)
    return np.random.default_rng(seed).normal(exact, NOISE).astype("f4"), angles


def scan_of(sinogram, angles, window=WINDOW, stride=None, weights=None):
    g = mrlr.ParallelBeam(angles_rad=angles, bins=SIZE, image_shape=(SIZE, SIZE))
    weights = None if weights is None else torch.from_numpy(weights)[None].float()
    return mrlr.Scan(torch.from_numpy(sinogram)[None].float(), g, weights).windows(window, stride)


def labels():
    """1 well within the inclusion, and 2 in the host."""
    y, x = np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2
    return 1 * (np.hypot(x - CENTRE[0], -y - CENTRE[1]) < RADIUS - 1) + 2 * (np.hypot(x + 5, -y - 5) < 4)


def truth(middle_views):
    """The true means, `(T, 2)`."""
    return np.stack([level(middle_views), np.full(len(middle_views), HOST)], 1)


def deviations(curves):
    """The errors in standard errors, for curves whose time counts views."""
    return (curves.mean - truth(curves.time)) / curves.standard_error


def slope(curves, values):
    """The inclusion's change by these values, over the true one."""
    return np.polyfit(level(curves.time), values[:, 0], 1)[0]
