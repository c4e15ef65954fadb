"""One HTML page that shows a reconstruction and needs no other file."""

import math
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch import __version__, metrics
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_write, check_output
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.scores import predict, score
from mrlr_torch.reports.chart import chart
from mrlr_torch.reports.pictures import Greys, busiest_row, fit, plane
from mrlr_torch.scan import BaseScan

_LONGEST = 512
"""Larger frames are scaled down to this edge."""


def report(
    path: str | Path,
    scan: BaseScan,
    outcome: Outcome,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page on what `run` made of a scan, as `mrlr reconstruct --report` does.

    Args:
        settings: More to show than the method's own. An `input` among them gives the page its title.
    """
    check_page(Path(path), overwrite)
    write_page(Path(path), scan, outcome, settings or {}, score(scan, outcome), overwrite)


def check_page(path: Path, overwrite: bool) -> None:
    """Refuse a name that the page cannot have."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of the report must end in .html")
    check_output(path, overwrite)


def write_page(
    path: Path,
    scan: BaseScan,
    outcome: Outcome,
    settings: Mapping[str, Any],
    scores: Mapping[str, str],
    overwrite: bool,
) -> None:
    """`report`, with scores that are already at hand."""
    frames = plane(outcome.image)
    greys, row = Greys.of(frames), busiest_row(frames)
    page = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(Path(settings.get("input", path.stem)).name),
        version=__version__,
        scores="".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in scores.items()),
        count=len(frames),
        frames=_frames(scan, outcome.image, greys) + _motion(outcome.motion),
        space_time=_figure(f"Row {row}, with time running down", frames[None, :, row], greys, "strip"),
        convergence=_convergence(outcome.history),
        residual=_residual(scan, outcome),
        scan=_table(scan.facts()),
        notes=_notes(outcome.notes),
        settings=_table(outcome.record(settings).items()),
    )
    with atomic_write(path, overwrite) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")


def _notes(notes: Mapping[str, str]) -> str:
    items = (
        f'<li class="{escape(name)}"><strong>{escape(name)}</strong>: {escape(note)}</li>'
        for name, note in notes.items()
    )
    return f"<ul>{''.join(items)}</ul>" if notes else "<p>Nothing was corrected.</p>"


def _frames(scan: BaseScan, image: torch.Tensor, greys: Greys) -> str:
    if image.ndim == 4:
        views = {f"Middle slice across {name}": plane(image, axis) for axis, name in enumerate("zyx", 1)}
    else:
        views = {"Magnitude" if image.is_complex() else "Reconstruction": plane(image)}
    if (reference := scan.fitting_reference()) is not None:
        views["Reference"] = plane(reference)
    figures = [_figure(caption, frames, greys) for caption, frames in views.items()]
    if image.is_complex():
        figures.insert(1, _figure("Phase", plane(image.angle()), Greys(-math.pi, math.pi)))
    return "".join(figures)


def _motion(motion: torch.Tensor | None) -> str:
    """A map for each axis, with grey for no displacement."""
    if motion is None:
        return ""
    limit = float(motion.abs().max())
    names = ["through the slices", "down", "to the right"][-motion.shape[1] :]
    maps = zip(names, motion.unbind(1), strict=True)
    return "".join(
        _figure(f"Displacement {name}, in pixels", plane(part), Greys(-limit, limit)) for name, part in maps
    )


def _convergence(history: Mapping[str, Sequence[float]]) -> str:
    if not history:
        return "<p>This method does not iterate.</p>"
    steps = history["iteration"]
    return chart("Objective", "iteration", steps, {"objective": history["objective"]}, log=True) + chart(
        "Stopping rules", "iteration", steps, {key: history[key] for key in ("residual", "change")}, log=True
    )


def _residual(scan: BaseScan, outcome: Outcome) -> str:
    scan, predicted = predict(scan, outcome)
    misfit = scan.weigh(predicted - scan.data)
    curves = {"data": scan.residual(predicted, by_frame=True).tolist()}
    if (reference := scan.fitting_reference()) is not None:
        curves["reference"] = metrics.relative_error(
            outcome.image, reference, ndim=reference.ndim - 1
        ).tolist()
    if misfit.is_complex():
        values = plane(torch.linalg.vector_norm(misfit, dim=1))
        figure = _figure("Misfit in k-space, over all coils", values, Greys.of(values), "strip")
    else:
        values = plane(misfit, axis=2)
        limit = Greys.of(np.abs(values)).white
        figure = _figure("Predicted minus measured, views by bins", values, Greys(-limit, limit), "strip")
    return figure + chart("Relative error against", "frame", range(1, len(misfit) + 1), curves)


def _figure(caption: str, frames: NDArray, greys: Greys, style: str = "") -> str:
    """A picture for each frame, of which the slider shows one."""
    size = fit(frames.shape, min(_LONGEST, max(frames.shape[1:])))
    pictures = []
    for t, frame in enumerate(frames):
        png = BytesIO()
        greys.picture(frame, size).save(png, "PNG")
        source = "data:image/png;base64," + b64encode(png.getvalue()).decode()
        pictures.append(f'<img alt="{caption}" src="{source}"{" hidden" if t else ""}>')
    scale = f"<small>black {greys.black:.3g}, white {greys.white:.3g}</small>"
    return f'<figure class="{style}">{"".join(pictures)}<figcaption>{caption}{scale}</figcaption></figure>'


def _table(rows: Iterable[tuple[str, object]]) -> str:
    return "".join(f"<tr><th>{escape(key)}</th><td>{escape(str(value))}</td></tr>" for key, value in rows)
