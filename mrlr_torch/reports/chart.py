"""Line charts in SVG."""

import math
from collections.abc import Mapping, Sequence

_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 345, 10, 170
_COLOURS = ("#2a7ab9", "#d9711c")


def chart(
    title: str, across: str, xs: Sequence[float], curves: Mapping[str, Sequence[float]], log: bool = False
) -> str:
    """A `<figure>` of one or two curves. Values that the axis cannot show are left out."""
    points = {
        name: [
            (x, math.log10(y) if log else y)
            for x, y in zip(xs, ys, strict=True)
            if math.isfinite(y) and (y > 0 or not log)
        ]
        for name, ys in curves.items()
    }
    heights = [y for curve in points.values() for _, y in curve] or [0.0]
    low, high = min(heights) if log else 0.0, max(heights)

    def left(x: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (x - xs[0]) / (xs[-1] - xs[0] or 1), 1)

    def top(y: float) -> float:
        return round(_BOTTOM + (_TOP - _BOTTOM) * (y - low) / (high - low or 1), 1)

    def text(x: float, y: float, anchor: str, content: str) -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{content}</text>'

    parts = [text((_LEFT + _RIGHT) / 2, _BOTTOM + 18, "middle", across)]
    parts += [text(left(x), _BOTTOM + 18, "middle", f"{x:g}") for x in {xs[0], xs[-1]}]
    for y in {low + (high - low) * n / 4 for n in range(5)}:
        parts += [f'<path class="grid" d="M{_LEFT} {top(y)}H{_RIGHT}"/>']
        parts += [text(_LEFT - 6, top(y) + 4, "end", f"{10**y if log else y:.3g}")]
    legend = ""
    for (name, curve), colour in zip(points.items(), _COLOURS, strict=False):
        line = " ".join(f"{left(x)},{top(y)}" for x, y in curve * (2 if len(curve) == 1 else 1))
        parts += [f'<polyline stroke="{colour}" points="{line}"/>']
        legend += f'<span style="color:{colour}">● {name}</span> '
    svg = f'<svg viewBox="0 0 360 195" role="img" aria-label="{title}">{"".join(parts)}</svg>'
    return f"<figure>{svg}<figcaption>{title}<small>{legend}</small></figcaption></figure>"
