"""Draw measured curves with their bands of two standard errors."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from mrlr_torch.measuring.curves import Curves
from mrlr_torch.reports.chart import round_numbers
from mrlr_torch.store.atomic import atomic_write

BAND_ERRORS = 2
"""A band reaches this many standard errors to each side, so it holds about 95% of the true values."""

COLOURS = ("#2a7ab9", "#d9711c", "#2c9a4b", "#c8373a", "#8a62b8", "#8c564b", "#d46bb5", "#17a9ba")
"""The colour of each region. The figure shows as many regions as there are colours."""

BAND_OPACITY = "40"
"""The opacity of a band, in hexadecimal."""

FINENESS = 2
"""The figure is drawn at this many times its size, and scaled down to smooth its lines."""

# In the pixels that are drawn: the sheet, the edges of the plotting area, the text, and a point's radius.
_SHEET = (1600, 900)
_LEFT = 170
_RIGHT = 1370
_TOP = 80
_BOTTOM = 780
_TEXT = 28
_POINT = 5


def write_bands(path: Path, curves: Curves, overwrite: bool) -> None:
    """Write a .png of the means or, if there are materials, of the fractions."""
    values, errors = curves.mean, curves.standard_error
    title = f"mean attenuation per {curves.unit}"
    if curves.materials and curves.fraction is not None and curves.fraction_standard_error is not None:
        values, errors = curves.fraction, curves.fraction_standard_error
        title = f"fraction of the material of {curves.materials[1]:g}"
    title += f", with bands of {BAND_ERRORS} standard errors"
    if len(curves.regions) > len(COLOURS):
        title += f", in the first {len(COLOURS)} of {len(curves.regions)} regions"
    values = values[:, : len(COLOURS)]
    reach = BAND_ERRORS * errors[:, : len(COLOURS)]
    ends = np.concatenate([values, values - reach, values + reach]).ravel()
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    heights = round_numbers(ends.min(), ends.max(), cover=True)
    first = curves.time.min()
    last = curves.time.max()

    def left(time: NDArray | float) -> Any:
        return np.interp(time, [first, last], [_LEFT, _RIGHT])

    def top(height: NDArray | float) -> Any:
        return np.interp(height, [heights[0], heights[-1]], [_BOTTOM, _TOP])

    sheet = Image.new("RGB", _SHEET, "white")
    draw = ImageDraw.Draw(sheet, "RGBA")
    font = ImageFont.load_default(_TEXT)

    def text(x: NDArray | float, y: NDArray | float, content: str, anchor: str, fill: str = "#333") -> None:
        draw.text((float(x), float(y)), content, fill, font, anchor)

    text(_LEFT, _TOP / 2, title, "lm")
    text((_LEFT + _RIGHT) / 2, _BOTTOM + 3 * _TEXT, curves.time_unit, "mm")
    for height in heights:
        draw.line([(_LEFT, float(top(height))), (_RIGHT, float(top(height)))], "#ddd", FINENESS)
        text(_LEFT - _TEXT / 2, top(height), f"{height:.6g}", "rm")
    for time in round_numbers(first, last):
        text(left(time), _BOTTOM + _TEXT, f"{time:.10g}", "mm")
    for place, (number, colour) in enumerate(zip(curves.regions, COLOURS, strict=False)):
        known = np.isfinite(values[:, place])
        middle = values[known, place]
        sides = (top(middle + side * reach[known, place]) for side in (0, -1, 1))
        _curve(draw, colour, left(curves.time[known]), *sides)
        text(_RIGHT + _TEXT, _TOP + 1.5 * _TEXT * place, f"region {number}", "lt", colour)
    with atomic_write(path, overwrite) as draft:
        sheet.reduce(FINENESS).save(draft, "PNG")


def _curve(
    draw: ImageDraw.ImageDraw, colour: str, xs: NDArray, ys: NDArray, lows: NDArray, highs: NDArray
) -> None:
    """Draw one curve over its band. A single frame's band is a bar."""
    line, lower, upper = (list(zip(xs.tolist(), each.tolist(), strict=True)) for each in (ys, lows, highs))
    if len(line) > 1:
        draw.polygon(lower + upper[::-1], colour + BAND_OPACITY)
        draw.line(line, colour, 2 * FINENESS, "curve")
    elif line:
        draw.line(lower + upper, colour + BAND_OPACITY, 4 * _POINT)
    for x, y in line:
        draw.ellipse([x - _POINT, y - _POINT, x + _POINT, y + _POINT], colour)
