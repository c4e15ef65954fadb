"""Draw line charts in SVG."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence

# The edges of the plotting area, in the units of the SVG's view box.
_LEFT = 58
_RIGHT = 345
_TOP = 10
_BOTTOM = 160
_COLOURS = ("#2a7ab9", "#d9711c")

MAX_AXIS_STEPS = 5
"""The most steps into which the ticks divide the range of an axis."""


def round_numbers(low: float, high: float, least: float = 0.0, cover: bool = False) -> list[float]:
    """Return ticks whose step is 1, 2 or 5 times a power of ten, and at least `least`.

    The ticks lie within the range or, with `cover`, just cover it.

    >>> round_numbers(5, 135), round_numbers(0, 0.037, cover=True)
    ([50, 100], [0.0, 0.01, 0.02, 0.03, 0.04])
    """
    if not high > low:
        return [low]
    rough = max((high - low) / MAX_AXIS_STEPS, least)
    power = 10 ** math.floor(math.log10(rough))
    step = next(n * power for n in (1, 2, 5, 10) if n * power >= rough)
    first, last = (math.floor, math.ceil) if cover else (math.ceil, math.floor)
    return [n * step for n in range(first(low / step), last(high / step) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    """Return the logarithms of round numbers that cover a range of logarithms."""
    if high - low < math.log10(3):
        return [math.log10(n) for n in round_numbers(10**low, 10**high, cover=True)]
    if high - low > math.log10(30):
        return round_numbers(low, high, least=1, cover=True)
    steps = [
        power + math.log10(n) for power in range(math.floor(low), math.ceil(high) + 1) for n in (1, 2, 5)
    ]
    return steps[bisect_right(steps, low) - 1 : bisect_left(steps, high) + 1]


def chart(
    title: str,
    across: str,
    xs: Sequence[float],
    curves: Mapping[str, Sequence[float]],
    log: bool = False,
    whole_steps: bool = True,
) -> str:
    """Return an HTML `<figure>` of one or two curves. Values that the axis cannot show are left out.

    Args:
        title: The figure's caption.
        across: The label of the horizontal axis.
        xs: The rising values along the horizontal axis, which the curves share.
        curves: The heights of each curve, by its name in the legend.
        log: Whether the vertical axis is logarithmic. Otherwise it starts at 0.
        whole_steps: Whether the horizontal ticks are whole numbers.
    """
    points = {}
    for name, ys in curves.items():
        shown = [(x, y) for x, y in zip(xs, ys, strict=True) if math.isfinite(y) and (y > 0 or not log)]
        points[name] = [(x, math.log10(y)) for x, y in shown] if log else shown
    heights = [y for curve in points.values() for _, y in curve] or [0.0]
    ticks = _log_ticks(min(heights), max(heights)) if log else round_numbers(0, max(heights), cover=True)
    low = ticks[0]
    high = ticks[-1]

    def left(x: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (x - xs[0]) / (xs[-1] - xs[0] or 1), 1)

    def top(y: float) -> float:
        return round(_BOTTOM + (_TOP - _BOTTOM) * (y - low) / (high - low or 1), 1)

    def text(x: float, y: float, anchor: str, content: str) -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{content}</text>'

    parts = [text((_LEFT + _RIGHT) / 2, _BOTTOM + 31, "middle", across)]
    parts += [
        text(left(x), _BOTTOM + 16, "middle", f"{x:g}")
        for x in round_numbers(xs[0], xs[-1], least=1 if whole_steps else 0)
    ]
    for y in ticks:
        parts += [f'<path class="grid" d="M{_LEFT} {top(y)}H{_RIGHT}"/>']
        parts += [text(_LEFT - 6, top(y) + 4, "end", f"{10**y if log else y:.4g}")]
    legend = ""
    for (name, curve), colour in zip(points.items(), _COLOURS, strict=False):
        vertices = 2 * curve if len(curve) == 1 else curve  # a line of one point would not be drawn
        line = " ".join(f"{left(x)},{top(y)}" for x, y in vertices)
        parts += [f'<polyline stroke="{colour}" points="{line}"/>']
        legend += f'<span style="color:{colour}">● {name}</span> '
    svg = f'<svg viewBox="0 0 360 195" role="img" aria-label="{title}">{"".join(parts)}</svg>'
    return f"<figure>{svg}<figcaption>{title}<small>{legend}</small></figcaption></figure>"
