"""`mrlr reconstruct`."""

import logging
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.cli.destination import Destination
from mrlr_torch.cli.prepare import place, read_frames
from mrlr_torch.cli.report import write_report
from mrlr_torch.cli.resumable import Resumable
from mrlr_torch.cli.scores import score, warn_unless_converged
from mrlr_torch.cli.settings import resolve
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import check_output, discard
from mrlr_torch.pipeline import Outcome
from mrlr_torch.scan import MRIScan, Scan

log = logging.getLogger(__name__)


def reconstruct(
    source: Path,
    output: Path,
    overwrite: bool,
    report: str | bool | None,
    resume: bool,
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    with console.checking():
        settings = resolve(config, flags)
        destination = Destination(source, settings, output)
        destination.check_names(overwrite)
        page = _report_path(report, output, overwrite)
        checkpoint = destination.checkpoint
        if checkpoint.exists() and not resume:
            raise InputError(f"{checkpoint} holds an unfinished run; go on with --resume, or delete it")
        if resume and not checkpoint.exists():
            log.info("there is no %s, so the run starts from the beginning", checkpoint)
        scan = place(read_frames(source, settings), [settings.method], settings.setup.device)
        destination.check_space(scan)
        resumable = Resumable(scan, settings, checkpoint)

    start = perf_counter()
    outcome = resumable.run(console.shows_bars())
    seconds = perf_counter() - start
    try:
        destination.write(scan, outcome, overwrite)
    except (OSError, InputError) as error:
        raise OSError(f"{console.explain(error)}; {_rescue(destination, scan, outcome)}") from error
    discard(checkpoint)

    warn_unless_converged(outcome)
    scores = score(scan, outcome) | {"seconds": f"{seconds:.1f}"}
    log.info("wrote %s, of shape %s", output, scan.sequence_shape)
    console.print_table([list(scores), list(scores.values())])
    if page:
        write_report(page, scan, outcome, destination.record(scan, outcome), scores, overwrite)
        log.info("wrote %s", page)


def _report_path(report: str | bool | None, output: Path, overwrite: bool) -> Path | None:
    if report is None:
        return None
    page = Path(report) if isinstance(report, str) else output.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: the name of the report must end in .html")
    check_output(page, overwrite)
    return page


def _rescue(destination: Destination, scan: Scan | MRIScan, outcome: Outcome) -> str:
    """Put a result that could not be written among the temporary files, and say what is left of the run."""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="mrlr-"))
        replace(destination, output=folder / destination.output.name).write(scan, outcome, overwrite=False)
        return f"the result is in {folder} instead"
    except OSError:
        if folder:
            shutil.rmtree(folder)
    if destination.checkpoint.exists():
        return f"make room, and --resume goes on from {destination.checkpoint}"
    return "the temporary folder has no room either"
