"""One reconstruction of a batch, as a worker runs it."""

import hashlib
import json
import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.errors import InputError, explain
from mrlr_torch.io.atomic import atomic_write, discard
from mrlr_torch.jobs.fingerprint import differences, fingerprint
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.migration import is_released, upgrade
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.scores import score, warn_unless_converged


@dataclass(frozen=True)
class BatchJob(Job):
    """`varied` has the settings in which it differs from the other jobs on its scan."""

    varied: str

    @property
    def receipt(self) -> Path:
        """Says what the output was made from and, once it is written, what it holds."""
        return self.output.parent / ".receipts" / f"{self.output.name}.json"


@dataclass(frozen=True)
class Verdict:
    """How a job ended: its `status` is done, skipped, failed or not run, and `note` says what was amiss."""

    status: str
    note: str = ""
    scores: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Attempt:
    """Runs a job unless it is finished. Its failure, or else its warnings, become the verdict's note."""

    job: BatchJob
    overwrite: bool

    @property
    def name(self) -> str:
        return self.job.output.name

    def __call__(self) -> Verdict:
        with _collecting_warnings() as warnings:
            try:
                with ExitStack() as files:
                    verdict = _run(self.job, self.overwrite, files)
            except Exception as error:
                return Verdict("failed", explain(error) or f"{type(error).__name__}: {error}")
        return replace(verdict, note="; ".join(warnings))


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Those of this thread, since a worker may run other jobs beside it."""
    warnings: list[str] = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread and not record.name.startswith("distributed"):
                warnings.append(record.getMessage())

    logging.root.addHandler(handler := Collector(logging.WARNING))
    try:
        yield warnings
    finally:
        logging.root.removeHandler(handler)


def _run(job: BatchJob, overwrite: bool, files: ExitStack) -> Verdict:
    settings, receipt = job.settings, _read_receipt(job)
    scan = job.read(files, receipt and receipt["made_for"])
    made_for, present = fingerprint(scan, settings.method), _contents(job)
    changed = receipt and differences(upgrade(receipt["made_for"], scan), made_for)
    if receipt and not changed:
        if present and present == receipt["contents"]:
            return Verdict("skipped", scores=receipt["scores"])
        ours_in_part = not receipt["contents"] or present.items() <= receipt["contents"].items()
        overwrite |= ours_in_part
    if present and not overwrite:
        origin = f"was made with {changed}" if changed else "is not as this batch left it"
        raise InputError(f"{next(iter(present))} exists, but {origin}; --overwrite replaces it")
    job.check_names(overwrite)
    if receipt and (changed or is_released(receipt["made_for"])):
        scan = job.read(files)  # what is made anew gets today's corrections, and pieces if it needs them
    run = job.prepare(scan)
    scan, made_for = run.scan, run.fingerprint

    start = perf_counter()
    outcome = run.run()
    seconds = perf_counter() - start
    _write_receipt(job, made_for=made_for, contents={})  # a worker that dies below leaves files that are ours
    job.write(scan, outcome, overwrite)
    warn_unless_converged(outcome)
    weight = {"weight": str(outcome.method.weight)} if CATALOGUE[outcome.method.name].iterative else {}
    scores = score(scan, outcome) | weight | {"seconds": f"{seconds:.1f}"}
    discard(job.checkpoint)
    _write_receipt(job, made_for=made_for, contents=_contents(job), scores=scores)
    return Verdict("done", scores=scores)


def _contents(job: BatchJob) -> dict[str, str]:
    """A digest of each of the job's files that exists."""
    digests = {}
    for path in filter(Path.is_file, job.files):
        with path.open("rb") as file:
            digests[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def _read_receipt(job: BatchJob) -> Any:
    try:
        return json.loads(job.receipt.read_bytes())
    except (OSError, ValueError):
        return None


def _write_receipt(job: BatchJob, **receipt: Any) -> None:
    job.receipt.parent.mkdir(exist_ok=True)
    with atomic_write(job.receipt, overwrite=True) as draft:
        draft.write_text(json.dumps(receipt))
