"""Run one reconstruction of a batch on a worker."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from mrlr_torch.compat.checkpoints import older_receipt
from mrlr_torch.errors import InputError, cause_of, collecting_warnings
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.pipeline.loading import identity_of_file
from mrlr_torch.pipeline.state import Run
from mrlr_torch.pipeline.upgrade import recognise, upgraded
from mrlr_torch.store.identity import Identity, differences, digest_of_file
from mrlr_torch.store.records import Record, read_record, write_record


@dataclass(frozen=True)
class Verdict:
    """How a job ended: its `status` (done, skipped, failed or not run), a `note` and its `scores`."""

    status: str
    note: str = ""
    scores: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class BatchJob(Job):
    """A job of a batch.

    Attributes:
        varied: The settings in which it differs from the other jobs on its scan.
        warnings: What the attempt under way has warned of. The receipt keeps that for later summaries.
    """

    varied: str
    warnings: Sequence[str] = ()

    @property
    def receipt(self) -> Path:
        """The record of what the finished output was made from, and what it holds."""
        return self.output.parent / ".receipts" / f"{self.output.name}.npz"

    def attempt(self) -> Verdict:
        """Run the job unless it is finished. Its failure, or else its warnings, become the verdict's note."""
        with collecting_warnings() as warnings:
            try:
                with self.held() as files:
                    verdict = replace(self, warnings=warnings)._run(files)
            except Exception as error:
                return Verdict("failed", cause_of(error))
        return replace(verdict, note=verdict.note or _as_note(warnings))

    def conclude(self, identity: Identity, outcome: Outcome, scores: dict[str, str]) -> dict[str, str]:
        method = outcome.method
        scores = scores | ({"weight": str(method.weight)} if method.entry.weights else {})
        self.receipt.parent.mkdir(exist_ok=True)
        receipt = {"identity": identity, "contents": self._contents(), "scores": scores}
        write_record(self.receipt, receipt | {"note": _as_note(self.warnings)})
        return scores

    def _run(self, files: ExitStack) -> Verdict:
        present = self._contents()
        ours = False
        if present and not self.has_written(self.output):
            receipt, changed = self._compared()
            if receipt and not changed:
                ours = not receipt["contents"] or present.items() <= receipt["contents"].items()
            if ours and present == receipt["contents"]:
                return Verdict("skipped", receipt.get("note", ""), receipt["scores"])
            if not (ours or self.overwrite):
                origin = f"was made with {changed}" if changed else "is not as this batch left it"
                raise InputError(f"{next(iter(present))} exists, but {origin}; --overwrite replaces it")
        job = replace(self, overwrite=self.overwrite or ours)
        return Verdict("done", scores=job.finish(job.begin(files, True, Workers())))

    def _compared(self) -> tuple[Record, str]:
        """Return the receipt, which is empty if none can be read, and how its job differs from this."""
        with ExitStack() as files:
            if not self.receipt.exists() and (older := older_receipt(self.receipt.with_suffix(".json"))):
                return older, recognise(older["made_for"], self.source, self.settings, files)[1]
            try:
                receipt = read_record(self.receipt)
            except InputError:
                return {}, ""
            stored = upgraded(receipt["identity"], self.settings)
            present = identity_of_file(Run(self.source, self.settings, files=files), stored["defaults"])
        changed = differences(stored, present)
        completed = (stored | {"file": present["file"]}) if "file" in present else stored
        if not changed and completed != receipt["identity"]:  # an older release has digested less
            write_record(self.receipt, receipt | {"identity": completed})
        return receipt, changed

    def _contents(self) -> dict[str, str]:
        """Return a digest of each of the job's files that exists."""
        return {path.name: digest_of_file(path) for path in self.files if path.is_file()}


def _as_note(warnings: Sequence[str]) -> str:
    return "; ".join(dict.fromkeys(warnings))
