"""Write the table of a batch, as CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import re
from collections.abc import Sequence
from pathlib import Path

from mrlr_torch.errors import one_line
from mrlr_torch.jobs.batch.worker import BatchJob, Verdict
from mrlr_torch.store.atomic import atomic_write, check_output

_FIRST = ("output", "status", "input", "varied")
_SCORES = (
    "method",
    "weight",
    "error",
    "PSNR",
    "SSIM",
    "HaarPSI",
    "residual",
    "iterations",
    "converged",
    "seconds",
)


def check_summary(path: Path, overwrite: bool) -> None:
    """Refuse a path for the summary that is taken by anything but an earlier batch's summary."""
    heading = ",".join(_FIRST).encode()
    ours = path.is_file() and path.read_bytes().removeprefix(codecs.BOM_UTF8).startswith(heading)
    check_output(path, overwrite or ours)


def write_summary(path: Path, jobs: Sequence[BatchJob], verdicts: Sequence[Verdict]) -> None:
    """Write a batch's table, with a row for each job."""
    with (
        atomic_write(path, overwrite=True) as draft,
        draft.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow([*_FIRST, *_SCORES, "note"])
        for job, verdict in zip(jobs, verdicts, strict=True):
            first = map(safe_text, (job.output.name, verdict.status, job.source, job.varied))
            scores = [verdict.scores.get(key, "") for key in _SCORES]
            table.writerow([*first, *scores, safe_text(verdict.note)])


def safe_text(value: object) -> str:
    """Return a value as one line of text that no spreadsheet takes for a formula.

    An apostrophe goes before a sign that would begin one, also where a spreadsheet splits at semicolons.

    >>> safe_text("=1+1.npy"), safe_text("a;@b; c")
    ("'=1+1.npy", "a;'@b; c")
    """
    return re.sub(r'(^|;)(?="*[-=+@])', r"\1'", one_line(value))
