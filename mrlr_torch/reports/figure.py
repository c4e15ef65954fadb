"""Draw several reconstructions side by side, as a labelled figure or an animation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from mrlr_torch.reports.pictures import Greys, busiest_row, fit
from mrlr_torch.store.atomic import atomic_write

# In pixels: a picture's longest side, the gap between pictures, and the margins for labels and for titles.
_SIDE = 256
_GAP = 6
_LEFT = 34
_TOP = 58

GIF_FRAME_MS = 120
"""The time for which an animation shows each frame."""


@dataclass(frozen=True, eq=False)
class Column:
    """One reconstruction in a figure: its `frames` as `(T, H, W)`, under a title and a caption."""

    title: str
    caption: str
    frames: NDArray


def write_figure(path: Path, columns: Sequence[Column], guide: NDArray, overwrite: bool) -> None:
    """Write a .png of three frames and of one row over time, or a .gif of all frames.

    The sequence `guide` sets the grey scale, and the row that is shown is the one that changes most in it.
    """
    greys = Greys.of(guide)
    size = fit(guide.shape, _SIDE)
    count = len(guide)

    def frame(t: int) -> tuple[str, list[Image.Image]]:
        return f"frame {t + 1} of {count}", [greys.picture(column.frames[t], size) for column in columns]

    with atomic_write(path, overwrite) as draft:
        if path.suffix.lower() == ".gif":
            first, *rest = (_sheet(columns, [frame(t)]) for t in range(count))
            first.save(draft, "GIF", save_all=True, append_images=rest, duration=GIF_FRAME_MS, loop=0)
        else:
            rows = [frame(t) for t in sorted({0, count // 2, count - 1})]
            if count > 1:
                row = busiest_row(guide)
                flat = (size[0], _SIDE * 5 // 8)
                rows += [(f"row {row} over time", [greys.picture(c.frames[:, row], flat) for c in columns])]
            _sheet(columns, rows).save(draft, "PNG")


def write_grid(path: Path, rows: Mapping[str, Sequence[Column]], frame: int, guide: NDArray) -> None:
    """Write a .png with one frame of each sequence, in named rows. The first row gives the titles."""
    greys = Greys.of(guide)
    size = fit(guide.shape, _SIDE)
    pictures = [(name, [greys.picture(c.frames[frame], size) for c in row]) for name, row in rows.items()]
    with atomic_write(path, overwrite=True) as draft:
        _sheet(next(iter(rows.values())), pictures).save(draft, "PNG")


def _sheet(columns: Sequence[Column], rows: Sequence[tuple[str, list[Image.Image]]]) -> Image.Image:
    """Return a grid of pictures, with titles above and labels to the left."""
    pitch = max(rows[0][1][0].width, _SIDE * 3 // 4) + _GAP
    heights = [max(pictures[0].height, _SIDE // 2) for _, pictures in rows]
    sheet = Image.new("L", (_LEFT + pitch * len(columns), _TOP + sum(heights) + _GAP * len(rows)), 255)

    def paste(picture: Image.Image, x: int, y: int) -> None:
        sheet.paste(picture, (x - picture.width // 2, y - picture.height // 2))

    centres = [_LEFT + pitch * n + (pitch - _GAP) // 2 for n in range(len(columns))]
    top = _TOP
    for x, column in zip(centres, columns, strict=True):
        paste(_label(column.title, 20, shade=0), x, 19)
        paste(_label(column.caption, 15), x, 43)
    for (name, pictures), height in zip(rows, heights, strict=True):
        paste(_label(name, 15).rotate(90, expand=True), _LEFT // 2, top + height // 2)
        for x, picture in zip(centres, pictures, strict=True):
            paste(picture, x, top + height // 2)
        top += height + _GAP
    return sheet


def _label(text: str, size: int, shade: int = 70) -> Image.Image:
    font = ImageFont.load_default(size)
    label = Image.new("L", (round(font.getlength(text)) + 2, size * 5 // 4), 255)
    ImageDraw.Draw(label).text((1, 0), text, fill=shade, font=font)
    return label
