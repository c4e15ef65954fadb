"""One reconstruction of a batch, as a worker runs it."""

import hashlib
import json
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.cli.destination import Destination
from mrlr_torch.cli.prepare import place, read_frames
from mrlr_torch.cli.resumable import Resumable
from mrlr_torch.cli.scores import score, warn_unless_converged
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_write, discard
from mrlr_torch.io.checkpoint import differences, fingerprint


@dataclass(frozen=True)
class Job(Destination):
    """`varied` has the settings in which it differs from the other jobs on its scan."""

    varied: str

    @property
    def receipt(self) -> Path:
        """Says what the output was made from and, once it is written, what it holds."""
        return self.output.parent / ".receipts" / f"{self.output.name}.json"


@dataclass(frozen=True)
class Verdict:
    status: str
    note: str = ""
    scores: dict[str, str] = field(default_factory=dict)


def attempt(job: Job, overwrite: bool) -> Verdict:
    """Run a job unless it is finished. Its failure, or else its warnings, become the note."""
    with console.showing_log(), console.collecting_log() as records:
        try:
            verdict = _run(job, overwrite)
        except Exception as error:
            return Verdict("failed", console.explain(error) or f"{type(error).__name__}: {error}")
    return replace(verdict, note="; ".join(r.getMessage() for r in records if r.levelno >= logging.WARNING))


def _run(job: Job, overwrite: bool) -> Verdict:
    settings, receipt = job.settings, _read_receipt(job)
    scan = read_frames(job.source, settings)
    made_for, present = fingerprint(scan, settings.method), _contents(job)
    changed = receipt and differences(receipt["made_for"], made_for)
    if receipt and not changed:
        if present and present == receipt["contents"]:
            return Verdict("skipped", scores=receipt["scores"])
        overwrite |= (
            not receipt["contents"] or present.items() <= receipt["contents"].items()
        )  # ours, in part
    if present and not overwrite:
        origin = f"was made with {changed}" if changed else "is not as this batch left it"
        raise InputError(f"{next(iter(present))} exists, but {origin}; --overwrite replaces it")
    job.check_names(overwrite)
    scan = place(scan, [settings.method], settings.setup.device)
    job.check_space(scan)

    start = perf_counter()
    outcome = Resumable(scan, settings, job.checkpoint).run()
    seconds = perf_counter() - start
    _write_receipt(job, made_for=made_for, contents={})  # a worker that dies below leaves files that are ours
    job.write(scan, outcome, overwrite)
    warn_unless_converged(outcome)
    weight = {} if settings.method.name == "fbp" else {"weight": str(outcome.method.weight)}
    scores = score(scan, outcome) | weight | {"seconds": f"{seconds:.1f}"}
    discard(job.checkpoint)
    _write_receipt(job, made_for=made_for, contents=_contents(job), scores=scores)
    return Verdict("done", scores=scores)


def _contents(job: Job) -> dict[str, str]:
    """A digest of each of the job's files that exists."""
    digests = {}
    for path in filter(Path.is_file, job.files):
        with path.open("rb") as file:
            digests[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _read_receipt(job: Job) -> Any:
    try:
        return json.loads(job.receipt.read_bytes())
    except (OSError, ValueError):
        return None


def _write_receipt(job: Job, **receipt: Any) -> None:
    job.receipt.parent.mkdir(exist_ok=True)
    with atomic_write(job.receipt, overwrite=True) as draft:
        draft.write_text(json.dumps(receipt))
