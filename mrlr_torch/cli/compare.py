"""`mrlr compare`."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import check_output
from mrlr_torch.jobs.prepare import place, read_frames
from mrlr_torch.jobs.run import run
from mrlr_torch.jobs.settings import resolve_each
from mrlr_torch.methods import Method
from mrlr_torch.methods.scores import score, warn_unless_converged
from mrlr_torch.reports.figure import Column, write_figure
from mrlr_torch.reports.pictures import plane
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)


def compare(
    source: Path,
    output: Path,
    overwrite: bool,
    methods: Sequence[str],
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    with console.checking():
        each = resolve_each(config, [{**flags, "method": name} for name in methods])
        if output.suffix.lower() not in (".png", ".gif"):
            raise InputError(f"{output}: the name of the figure must end in .png or .gif")
        check_output(output, overwrite)
        chosen = [settings.method for settings in each]
        scan = place(read_frames(source, each[0]), chosen, each[0].setup.device)
        if scan.reference is not None and scan.fitting_reference() is None:
            shapes = tuple(scan.reference.shape), scan.sequence_shape
            log.info("the reference has shape %s and the frames %s, so only the data are scored", *shapes)
    show_side_by_side(scan, chosen, [output], overwrite)


def show_side_by_side(
    scan: BaseScan, methods: Sequence[Method], figures: Sequence[Path], overwrite: bool
) -> None:
    """Run each method, print their table and draw the figures."""
    table, columns = zip(*(_try(scan, method) for method in methods), strict=True)
    console.print_table([list(table[0]), *(list(scores.values()) for scores in table)])
    guide = next(
        (c for c, scores in zip(columns, table, strict=True) if scores["iterations"] != "0"), columns[0]
    )
    if (reference := scan.fitting_reference()) is not None:
        guide = Column("reference", "", plane(reference))
        columns = (*columns, guide)
    for path in figures:
        write_figure(path, columns, guide.frames, overwrite)
        log.info("wrote %s", path)


def _try(scan: BaseScan, method: Method) -> tuple[dict[str, str], Column]:
    log.info("running %s", method.name)
    start = perf_counter()
    outcome = run(scan, method, progress=console.shows_bars())
    seconds = perf_counter() - start
    warn_unless_converged(outcome)
    scores = score(scan, outcome) | {"seconds": f"{seconds:.1f}"}
    shown = [key for key in scores if key in ("error", "SSIM")] or ["residual"]
    return scores, Column(method.name, ",  ".join(f"{k} {scores[k]}" for k in shown), plane(outcome.image))
