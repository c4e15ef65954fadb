"""How honest the error bars of `mrlr.measure` are, on generated scans. It prints a Markdown table.

    python benchmarks/measuring.py [--seeds 4] [--first-seed 300] [NAME ...]

Each scan is reconstructed with the defaults. Its regions are discs of radius 4 to 20 pixels at random places
(in proportion for other sizes than 64), the darker pixels of the largest disc, as a segmentation would give
them, and the pixels that change most. The truth is that at each frame's time.

    within 2 SE   the share of the true values that lie within two standard errors
    bar / scatter the root mean square of the standard errors over that of the real errors
    change        the measured change over the true one, less 1, in the regions where it is clear
    raw change    the same for the plain mean of the pixels
    cost          the processor time of measuring ten regions, over that of the run
"""

import argparse
import logging
from time import process_time

import numpy as np

import mrlr_torch as mrlr

KINDS = (
    "rock-dissolve",
    "pores-fill",
    "dendrites",
    "contrast-diffuse",
    "foam-grow",
    "electrode-swell",
    "grains-shear",
    "phantom-eight-turns",
    "breathing",
    "pores-fill-3d",
)

RADII = (4, 4, 5, 6, 8, 10, 12, 16, 20)
"""The radii of the discs, in the pixels of an image of 64."""

CLEAR = 10
"""A change is clear if the true curve's range is this many standard errors."""


def regions_of(truth: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """Return the masks of the discs, of the darker part of the largest, and of what changes most."""
    side = truth.shape[-1]
    places = np.moveaxis(np.indices(truth.shape[1:]), 0, -1) - (np.array(truth.shape[1:]) - 1) / 2
    masks = []
    for radius in np.array(RADII) * side / 64:
        centre = random.uniform(-0.7, 0.7, places.shape[-1]) * (0.4 * side - radius)
        masks.append(np.linalg.norm(places - centre, axis=-1) < radius)
    changes = truth - truth[0]
    change = changes[np.square(changes).reshape(len(truth), -1).sum(1).argmax()]
    change = change if change.max() > -change.min() else -change
    segment = masks[-1] & (truth[0] < truth[0][masks[-1]].mean())
    return [*masks, segment, change >= change.max() / 2]


def trial(name: str, seed: int) -> tuple[np.ndarray, float]:
    """Return `(4, T, regions)` with truth, mean, standard error and raw mean; and the cost."""
    scan = mrlr.datasets.load(f"{name},seed={seed}")
    truth = scan.reference.numpy()
    start = process_time()
    outcome = mrlr.run(scan)
    solving = process_time() - start
    masks = regions_of(truth, np.random.default_rng(seed))
    columns = []
    for mask in masks:  # they overlap, so they are no label image
        curves = mrlr.measure(outcome, mask, scan=scan)
        measured = curves.mean, curves.standard_error, curves.raw_mean
        columns.append([truth[:, mask].mean(1), *(values[:, 0] for values in measured)])
    stripes = np.broadcast_to(1 + np.arange(truth.shape[-1]) * 10 // truth.shape[-1], truth.shape[1:])
    start = process_time()
    mrlr.measure(outcome, stripes, scan=scan)
    return np.stack(columns, -1), (process_time() - start) / solving


def scores(truth: np.ndarray, mean: np.ndarray, error: np.ndarray, raw: np.ndarray) -> list[str]:
    """Return the cells of a row, from arrays `(T, regions)`."""
    known = np.isfinite(error)
    covered = np.abs(mean - truth)[known] <= 2 * error[known]
    ratio = np.sqrt(np.square(error[known]).sum() / np.square(mean - truth)[known].sum())
    clear = np.ptp(truth, axis=0) > CLEAR * np.median(error, 0)
    course = (truth - truth.mean(0))[:, clear]
    changes = ["none is clear"] * 2
    if clear.any():
        biases = [((each - truth)[:, clear] * course).sum() / np.square(course).sum() for each in (mean, raw)]
        changes = [f"{bias:+.1%}" for bias in biases]
    return [str(known.sum()), f"{covered.mean():.1%}", f"{ratio:.2f}", *changes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=KINDS)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=300, help="the constants were fitted below 300")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| scan | values | within 2 SE | bar / scatter | change | raw change | cost |")
    print("|---" * 7 + "|")
    for name in given.names:
        seeds = range(given.first_seed, given.first_seed + given.seeds)
        results, costs = zip(*(trial(name, seed) for seed in seeds), strict=True)
        cells = [name, *scores(*np.concatenate(results, -1)), f"{np.median(costs):.2f}"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
