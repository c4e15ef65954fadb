"""Find the shadows of cylinders about the axis that stand out in a mean view, by orthogonal least squares."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from mrlr_torch.corrections.significance import spread

RADII_A_BIN = 8
"""An edge is sharp to this fraction of a bin."""

MOST_CYLINDERS = 24
"""A row gets no more than this. An edge that is blurred takes a few."""

READJUSTMENT = 3
"""A radius that was picked while other edges were still unexplained is off by fewer bins than this."""

TABLE = 1 << 21
"""The shadows that are searched have at most this many values. On a wide detector they skip some radii."""

TRENDS = 2
"""A slope and a bend are always fitted, since cosines alone cannot end with them."""


def shadows(radii: NDArray, borders: NDArray) -> NDArray:
    """Return `(radii, bins)`: the shadows of cylinders on bins with these borders, counted from the axis."""
    sines = np.clip(borders / radii[:, None], -1, 1)
    return np.diff(radii[:, None] ** 2 * (np.arcsin(sines) + sines * np.sqrt(1 - sines**2)))


class Cylinders:
    """All shadows are cosine spectra. One is taken if it stands out by `significance` standard deviations.

    After each, the radii that lie within `near` bins of it are readjusted.
    """

    def __init__(self, bins: int, axis: float, significance: float, near: float) -> None:
        self.borders = np.arange(bins + 1) - 0.5 - axis
        self.significance = significance
        self.near = near
        self.radii = np.arange(1, np.abs(self.borders).max(), 1 / RADII_A_BIN)
        self.step = 1 + len(self.radii) * bins // TABLE
        self.table = self._spectra(slice(0, None, self.step))
        self.trends = dct(np.linspace(-1, 1, bins) ** np.arange(1, TRENDS + 1)[:, None], norm="ortho")
        self.shadow = lru_cache(len(self.table))(self._shadow)

    def _spectra(self, chosen: slice) -> NDArray:
        return dct(shadows(self.radii[chosen], self.borders), norm="ortho")

    def _shadow(self, number: int) -> NDArray:
        return (
            self._spectra(slice(number, number + 1))[0]
            if number % self.step
            else self.table[number // self.step]
        )

    def _picked(self, picks: list[int]) -> NDArray:
        return np.stack([*self.trends, *map(self.shadow, picks)])

    def pursue(self, measured: NDArray, gains: NDArray) -> tuple[NDArray, int]:
        """Return what the shapes leave of each row's spectrum, and how many were fitted in all."""
        roots = np.sqrt(gains)
        rest = np.empty_like(measured)
        count = 0
        shapes = self.table * roots
        squares = np.einsum("ij,ij->i", shapes, shapes)
        for row, spectrum in enumerate(measured):
            picked = self._picked(self._pick(shapes, squares, roots, spectrum * roots))
            rest[row] = (
                spectrum - np.linalg.lstsq((picked * roots).T, spectrum * roots, rcond=None)[0] @ picked
            )
            count += len(picked)
        return rest, count

    def _pick(self, shapes: NDArray, squares: NDArray, roots: NDArray, target: NDArray) -> list[int]:
        """Add the shape that explains most, while that is significant."""

        def best(picks: list[int], shapes: NDArray, squares: NDArray) -> tuple[int, bool]:
            basis = np.linalg.qr((self._picked(picks) * roots).T)[0]
            rest = target - basis @ (target @ basis)
            overlaps = shapes @ np.column_stack([rest, basis])
            new = np.maximum(squares - (overlaps[:, 1:] ** 2).sum(1), 1e-6 * squares + 1e-30)
            scores = np.abs(overlaps[:, 0]) / np.sqrt(new)
            return int(scores.argmax()), scores.max() > self.significance * spread(idct(rest, norm="ortho"))

        def best_about(number: int, picks: list[int], reach: int) -> tuple[int, bool]:
            among = range(len(self.radii))[max(0, number - reach) : number + reach + 1]
            close = np.stack([self.shadow(n) for n in among]) * roots
            place, significant = best(picks, close, np.einsum("ij,ij->i", close, close))
            return among[place], significant

        picks: list[int] = []
        while len(picks) < MOST_CYLINDERS:
            number, significant = best_about(
                self.step * best(picks, shapes, squares)[0], picks, self.step - 1
            )
            if not significant:
                break
            picks.append(number)
            for n in 2 * [n for n, pick in enumerate(picks) if abs(pick - number) < self.near * RADII_A_BIN]:
                picks[n] = best_about(picks[n], picks[:n] + picks[n + 1 :], READJUSTMENT * RADII_A_BIN)[0]
        return picks
