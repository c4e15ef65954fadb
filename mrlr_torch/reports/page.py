"""Write one HTML page that shows a reconstruction and needs no other file."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError
from mrlr_torch.methods.outcome import Outcome, require_outcome
from mrlr_torch.methods.scores import Errors, score
from mrlr_torch.methods.validation import PairedTest
from mrlr_torch.numerics.blocks import Lazy, Sliceable, evenly, fetch
from mrlr_torch.reports.changes import changes
from mrlr_torch.reports.chart import chart
from mrlr_torch.reports.panels import figure, png
from mrlr_torch.reports.pictures import Greys, busiest_row
from mrlr_torch.reports.sections import Sections, Selection, magnitude, middle_slice
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.store.atomic import atomic_write, check_output
from mrlr_torch.version import __version__

TIME_ROWS = 512
"""The picture of space and time has at most this many frames."""

TOP_PERCENTILE = 99.995
"""The 256 greys of the large view end here, so that a few bright pixels do not use them up."""


def report(
    path: str | Path,
    scan: ScanInfo,
    outcome: Outcome,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML page on what `run` made of a scan, as `mrlr reconstruct --report` does.

    Args:
        path: The name of the page, which ends in .html.
        scan: The scan that was given to `run`.
        outcome: What `run` has returned.
        settings: More to show than the method's own. An `input` among them gives the page its title.
        overwrite: Replace a page that exists.
    """
    require_outcome(scan, outcome)
    check_page(Path(path), overwrite)
    write_page(Path(path), scan, outcome, settings or {}, score(scan, outcome), overwrite)


def check_page(path: Path, overwrite: bool) -> None:
    """Refuse a name that the page cannot have."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of the report must end in .html")
    check_output(path, overwrite)


def write_page(
    path: Path,
    scan: ScanInfo,
    outcome: Outcome,
    settings: Mapping[str, Any],
    scores: Mapping[str, str],
    overwrite: bool,
) -> None:
    """Write the page of `report`, with scores that are already at hand."""
    shown = Selection.of(outcome.image.shape)
    sections = shown.sections(outcome.image)
    greys = Greys.of(sections[0].middle)
    page = Template(_resource("page.html")).substitute(
        title=escape(Path(settings.get("input", path.stem)).name),
        version=__version__,
        scores="".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in scores.items()),
        count=len(shown.frames),
        view=_view(scan, shown, sections, greys),
        script=_resource("page.js"),
        frames=_frames(scan, outcome.image, shown, sections, greys),
        changes=changes(scan, outcome, shown, sections[0].middle),
        space_time=_space_time(outcome.image, sections[0], greys),
        convergence=_convergence(outcome.history),
        residual=_residual(scan, outcome, shown),
        scan=_table(scan.facts()),
        notes=_notes(outcome.notes),
        verdicts=_verdicts(outcome.verdicts),
        settings=_table(outcome.record(settings).items()),
    )
    with atomic_write(path, overwrite) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")


def _notes(notes: Mapping[str, str]) -> str:
    items = []
    for name, note in notes.items():
        kind = "warning" if name.endswith("?") else escape(name)
        items.append(f'<li class="{kind}"><strong>{escape(name)}</strong>: {escape(note)}</li>')
    return f"<ul>{''.join(items)}</ul>" if notes else "<p>Nothing was corrected.</p>"


def _verdicts(verdicts: Sequence[PairedTest]) -> str:
    """Return a table of the paired tests, with the winner of each in bold."""
    if not verdicts:
        return "<p>Nothing was decided on held-out views.</p>"
    titles = "question", "challenger", "incumbent", "gain ± standard error", "margin"
    rows = ["".join(f"<th>{title}</th>" for title in titles)]
    for verdict in verdicts:
        candidates = [escape(verdict.challenger), escape(verdict.incumbent)]
        winner = 0 if verdict.won else 1
        candidates[winner] = f"<strong>{candidates[winner]}</strong>"
        gain = f"{verdict.gain:+.2%}"
        if verdict.standard_error is not None:
            gain += f" ± {verdict.standard_error:.2%}"
        cells = escape(verdict.question), *candidates, gain, f"{verdict.margin:.1%}"
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    return f'<table class="verdicts">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _view(scan: ScanInfo, shown: Selection, sections: list[Sections], greys: Greys) -> str:
    """Return what the large view's script needs, as JSON."""
    values = sections[0].pictures
    stored = Greys(
        min(0.0, float(values.min())), max(greys.white, float(np.percentile(values, TOP_PERCENTILE)))
    )
    planes = [
        {
            "name": each.name,
            "slices": each.slices,
            "size": each.size,
            "pictures": [
                [png(stored, image, max(image.shape)) for image in frame] for frame in each.pictures
            ],
        }
        for each in sections
    ]
    time = {"frames": shown.frames, "frameCount": scan.sequence_shape[0]}
    seconds = scan.frame_times()
    time["seconds"] = None if seconds is None else seconds[shown.frames].tolist()
    unit = "mm" if scan.unit == "mm" else "pixels"
    scales = {"stored": astuple(stored), "window": astuple(greys), "pixel": scan.pixel_size, "unit": unit}
    return json.dumps({**time, **scales, "planes": planes})


def _frames(
    scan: ScanInfo, image: Sliceable, shown: Selection, sections: list[Sections], greys: Greys
) -> str:
    is_complex = scan.dtype.is_complex
    kind = "Magnitude" if is_complex else "Reconstruction"
    figures = [figure(f"Middle slice across {s.name}" if s.name else kind, s.middle, greys) for s in sections]
    if is_complex:
        phase = Lazy(image.shape, np.dtype(float), lambda index: np.angle(fetch(image, *index)))
        figures.insert(1, figure("Phase", shown.middle(phase), Greys(-math.pi, math.pi)))
    if (reference := scan.fitting_reference()) is not None:
        figures.append(figure("Reference", shown.middle(reference), greys))
    return "".join(figures)


def _space_time(image: Sliceable, flat: Sections, greys: Greys) -> str:
    row = busiest_row(flat.middle) * flat.size[0] // flat.middle.shape[1]
    lines = np.stack(
        [magnitude(middle_slice(image, t)[row]).copy() for t in evenly(image.shape[0], TIME_ROWS)]
    )
    return figure(f"Row {row}, with time running down", lines[None], greys, "strip")


def _convergence(history: Mapping[str, Sequence[float]]) -> str:
    if not history:
        return "<p>This method does not iterate.</p>"
    steps = history["iteration"]
    return chart("Objective", "iteration", steps, {"objective": history["objective"]}, log=True) + chart(
        "Stopping rules", "iteration", steps, {key: history[key] for key in ("residual", "change")}, log=True
    )


def _residual(scan: ScanInfo, outcome: Outcome, shown: Selection) -> str:
    residual = outcome.residual(scan)
    curves = {"data": (residual.misfit / residual.size).sqrt().tolist()}
    values = shown.middle(residual.picture)
    if (reference := scan.fitting_reference()) is not None:
        errors = Errors.of(outcome.image, reference)
        curves["reference"] = (errors.misfit / errors.size).sqrt().tolist()
    if scan.dtype.is_complex:
        picture = figure("Misfit in k-space, over all coils", values, Greys.of(values), "strip")
    else:
        limit = Greys.of(np.abs(values)).white
        picture = figure("Predicted minus measured, views by bins", values, Greys(-limit, limit), "strip")
    return picture + chart("Relative error against", "frame", range(1, len(residual.size) + 1), curves)


def _table(rows: Iterable[tuple[str, object]]) -> str:
    return "".join(f"<tr><th>{escape(key)}</th><td>{escape(str(value))}</td></tr>" for key, value in rows)
