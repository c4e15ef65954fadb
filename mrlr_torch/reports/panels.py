"""Lay out pictures as parts of an HTML page."""

import math
from base64 import b64encode
from io import BytesIO

from numpy.typing import NDArray

from mrlr_torch.reports.pictures import Greys, fit

MAX_FIGURE_PIXELS = 1_000_000
"""The most pixels in all the frames of a figure, which keeps the page's file small."""

MAX_SIDE_PIXELS = 360
"""The most pixels along a side of a figure."""


def figure(caption: str, frames: NDArray, greys: Greys, style: str = "") -> str:
    """Return an HTML `<figure>` with a picture for each frame, of which the page's slider shows one."""
    zoom = min(1, math.sqrt(MAX_FIGURE_PIXELS / frames.size))
    longest = min(MAX_SIDE_PIXELS, int(max(frames.shape[1:]) * zoom))
    pictures = (
        f'<img alt="{caption}" src="{png(greys, frame, longest)}"{" hidden" if t else ""}>'
        for t, frame in enumerate(frames)
    )
    scale = f"<small>black {greys.black:.3g}, white {greys.white:.3g}</small>"
    return f'<figure class="{style}">{"".join(pictures)}<figcaption>{caption}{scale}</figcaption></figure>'


def png(greys: Greys, values: NDArray, longest: int) -> str:
    """Return a 2D array as the data URL of a PNG, with `longest` pixels along its longest side."""
    file = BytesIO()
    greys.picture(values, fit(values.shape, longest)).save(file, "PNG")
    return "data:image/png;base64," + b64encode(file.getvalue()).decode()
