"""Fit the projections of cylinders about the axis to a mean view, by orthogonal least squares."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from mrlr_torch.corrections.significance import spread
from mrlr_torch.numerics import TINY

RADII_A_BIN = 8
"""This many radii are tried within each bin, which is how exactly an edge is placed."""

MAX_CYLINDERS = 24
"""At most this many cylinders are fitted to a row. An edge that is blurred takes a few."""

READJUSTMENT_BINS = 3
"""A radius that was picked while other edges were still unexplained is off by fewer bins than this."""

READJUSTING_SWEEPS = 2
"""After each new cylinder, the radii near it are readjusted this many times."""

MAX_TABLE_VALUES = 1 << 21
"""The table of projections has at most this many values. On a wide detector it skips some radii."""

TRENDS = 2
"""Polynomials up to this degree are always fitted, since cosines cannot end with a slope or a bend."""


def projections(radii: NDArray, borders: NDArray) -> NDArray:
    """Return `(radii, bins)`: cylinders' projections onto bins whose `borders` count from the axis."""
    sines = np.clip(borders / radii[:, None], -1, 1)
    return np.diff(radii[:, None] ** 2 * (np.arcsin(sines) + sines * np.sqrt(1 - sines**2)))


class Cylinders:
    """A greedy search for the cylinders about the axis that show in a row, done on cosine spectra.

    Args:
        bins: The number of the detector's columns.
        axis: The column of the centre of rotation.
        significance: A cylinder is taken if it stands out by this many standard deviations.
        near: After each new cylinder, the radii within this many bins of it are readjusted.
    """

    def __init__(self, bins: int, axis: float, significance: float, near: float) -> None:
        self.borders = np.arange(bins + 1) - 0.5 - axis
        self.significance = significance
        self.near = near
        self.radii = np.arange(1, np.abs(self.borders).max(), 1 / RADII_A_BIN)
        self.step = 1 + len(self.radii) * bins // MAX_TABLE_VALUES
        self.table = self._spectra(slice(0, None, self.step))
        self.trends = dct(np.linspace(-1, 1, bins) ** np.arange(1, TRENDS + 1)[:, None], norm="ortho")
        self.spectrum = lru_cache(len(self.table))(self._spectrum)

    def _spectra(self, chosen: slice) -> NDArray:
        return dct(projections(self.radii[chosen], self.borders), norm="ortho")

    def _spectrum(self, number: int) -> NDArray:
        if number % self.step:
            return self._spectra(slice(number, number + 1))[0]
        return self.table[number // self.step]

    def _picked(self, picks: list[int]) -> NDArray:
        """Return the spectra of the trends and of the cylinders whose radii have these numbers."""
        return np.stack([*self.trends, *map(self.spectrum, picks)])

    def pursue(self, measured: NDArray, gains: NDArray) -> tuple[NDArray, int]:
        """Return what trends and cylinders leave of each row's spectrum, and how many were fitted in all.

        Args:
            measured: `(rows, bins)`, the cosine spectra of the mean view.
            gains: `(bins,)`, the weight of each frequency in the fit.
        """
        roots = np.sqrt(gains)
        rest = np.empty_like(measured)
        count = 0
        shapes = self.table * roots
        squares = np.einsum("ij,ij->i", shapes, shapes)
        for row, spectrum in enumerate(measured):
            picked = self._picked(self._pick(shapes, squares, roots, spectrum * roots))
            factors = np.linalg.lstsq((picked * roots).T, spectrum * roots, rcond=None)[0]
            rest[row] = spectrum - factors @ picked
            count += len(picked)
        return rest, count

    def _pick(self, shapes: NDArray, squares: NDArray, roots: NDArray, target: NDArray) -> list[int]:
        """Return the numbers of a row's radii, adding the one that explains most while it is significant.

        `shapes` is the table and `target` the row's spectrum, both times the `roots` of the weights.
        `squares` has the squared norms of the shapes.
        """

        def best(picks: list[int], shapes: NDArray, squares: NDArray) -> tuple[int, bool]:
            """Return which of the shapes adds most to the picks, and whether it is significant."""
            basis = np.linalg.qr((self._picked(picks) * roots).T)[0]
            rest = target - basis @ (target @ basis)
            overlaps = shapes @ np.column_stack([rest, basis])
            unexplained_squares = np.maximum(squares - (overlaps[:, 1:] ** 2).sum(1), 1e-6 * squares + TINY)
            scores = np.abs(overlaps[:, 0]) / np.sqrt(unexplained_squares)
            return int(scores.argmax()), scores.max() > self.significance * spread(idct(rest, norm="ortho"))

        def best_about(number: int, picks: list[int], reach: int) -> tuple[int, bool]:
            """Return the best radius within `reach` of radius `number`, and whether it is significant."""
            among = range(len(self.radii))[max(0, number - reach) : number + reach + 1]
            close = np.stack([self.spectrum(n) for n in among]) * roots
            place, significant = best(picks, close, np.einsum("ij,ij->i", close, close))
            return among[place], significant

        picks: list[int] = []
        while len(picks) < MAX_CYLINDERS:
            in_table, _ = best(picks, shapes, squares)
            number, significant = best_about(self.step * in_table, picks, self.step - 1)
            if not significant:
                break
            picks.append(number)
            nearby = [n for n, pick in enumerate(picks) if abs(pick - number) < self.near * RADII_A_BIN]
            for _ in range(READJUSTING_SWEEPS):
                for n in nearby:
                    others = picks[:n] + picks[n + 1 :]
                    picks[n] = best_about(picks[n], others, READJUSTMENT_BINS * RADII_A_BIN)[0]
        return picks
