"""One reconstruction from a file to a file, in the steps that the command and a batch both take."""

import logging
import math
import shutil
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, explain
from mrlr_torch.io.atomic import check_output
from mrlr_torch.io.memory import available_memory, format_bytes, limited
from mrlr_torch.io.save import files_of, save
from mrlr_torch.io.write import check_format
from mrlr_torch.jobs.capacity import require_disk
from mrlr_torch.jobs.checkpoint import read_fingerprint
from mrlr_torch.jobs.fingerprint import Fingerprint, fingerprint
from mrlr_torch.jobs.large.outline import Outline, scratch_bytes
from mrlr_torch.jobs.large.run import InPieces
from mrlr_torch.jobs.large.workspace import Workspace
from mrlr_torch.jobs.migration import is_released
from mrlr_torch.jobs.opening import read_or_outline
from mrlr_torch.jobs.prepare import place, read_frames
from mrlr_torch.jobs.resumable import Resumable, refusing_to_resume
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.methods.preflight import check
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """The reconstruction of `source` with these settings."""

    source: Path
    settings: Settings
    output: Path

    @property
    def checkpoint(self) -> Path:
        return self.output.with_name(f"{self.output.name}.checkpoint")

    @property
    def files(self) -> list[Path]:
        return files_of(self.output, self._gives_motion)

    @property
    def _gives_motion(self) -> bool:
        name = self.settings.method.name
        return name in CATALOGUE and CATALOGUE[name].follows_motion

    def record(self) -> dict[str, Any]:
        """What a result keeps besides the method's settings."""
        return {"input": str(self.source), **self.settings.besides_method()}

    def check_names(self, overwrite: bool) -> None:
        check_format(self.output)
        for path in self.files:
            if path.resolve() == self.source.resolve():
                raise InputError(f"{path}: this is the input; choose another name for the output")
            check_output(path, overwrite)

    def read(self, files: ExitStack, earlier: Fingerprint | None = None, sharers: int = 1) -> BaseScan:
        """The scan, read as for the run that left the checkpoint, or else the fingerprint `earlier`.

        Until `files` is closed, the limit on the memory holds, and an `Outline` can read its file.
        """
        files.enter_context(limited(self.settings.setup.memory_limit()))
        budget = None
        if self.checkpoint.is_dir():
            budget = self._planned_budget()
        elif self.checkpoint.exists():
            with suppress(InputError):  # resuming says what is wrong with it
                earlier = read_fingerprint(self.checkpoint)
        if budget or not earlier or "pieces" in earlier:
            cut = bool(earlier and "pieces" in earlier)
            return read_or_outline(
                self.source, self.settings, files, budget=budget, cut=cut, sharers=sharers, output=self.output
            )
        reading = self.settings.reading
        if not (is_released(earlier) and reading.corrections == "auto"):
            return read_frames(self.source, self.settings)
        reading = replace(reading, corrections="none")
        scan = read_frames(self.source, replace(self.settings, reading=reading))
        volume = len(scan.sequence_shape) == 4 and reading.rows is None
        if volume and fingerprint(scan, self.settings.method)["data"] != earlier["data"]:
            middle = replace(
                reading, rows=scan.data.shape[2] * reading.binning // 2
            )  # its default for more files
            return read_frames(self.source, replace(self.settings, reading=middle))
        return scan

    def _planned_budget(self) -> float:
        with refusing_to_resume():
            _, budget, rounds = Workspace(self.checkpoint).plan()
        if (needed := max(each.memory for each in rounds)) > (free := available_memory()):
            sizes = f"{format_bytes(needed)} each, but {format_bytes(free)} is free"
            raise InputError(f"{self.checkpoint}: its pieces take {sizes}; allow more memory, or delete it")
        return budget

    def prepare(self, scan: BaseScan, workers: Workers | None = None) -> Resumable | InPieces:
        """The run on its device, once the memory, the disk and any checkpoint are known to serve."""
        setup, method = self.settings.setup, self.settings.method
        if isinstance(scan, Outline):
            check(scan, method)
            run = InPieces(scan, self.settings, Workspace(self.checkpoint.absolute()), workers or Workers())
            scan.require_support(method.backend, run.device)
            if not self.checkpoint.exists():
                require_disk(self.output, self.disk_needed(scan))
            return run
        scan = place(scan, [method], setup.device)
        require_disk(self.output, self.disk_needed(scan))
        if workers:
            log.info("the scan fits in memory, so it is solved whole, without workers; see --memory")
        return Resumable(scan, method, self.checkpoint, setup.checkpoint_every)

    def disk_needed(self, scan: BaseScan) -> int:
        """For the result, and for a workspace. An .npy result can be the workspace's own array."""
        image = math.prod(scan.sequence_shape) * scan.data.element_size()
        needed = image * (len(scan.sequence_shape) if self._gives_motion else 1)
        if not isinstance(scan, Outline):
            return needed
        shared = self.output.suffix.lower() == ".npy" and scan.grid.sequence_shape == scan.sequence_shape
        return (
            needed - image * shared + scratch_bytes(scan.grid, scan.found.layout.geometry.views, scan.rounds)
        )

    def write(self, scan: BaseScan, outcome: Outcome, overwrite: bool) -> None:
        save(self.output, scan, outcome, settings=self.record(), overwrite=overwrite)

    def write_or_rescue(self, scan: BaseScan, outcome: Outcome, overwrite: bool) -> None:
        """If the result cannot be written, put it among the temporary files, and say so in the error."""
        try:
            self.write(scan, outcome, overwrite)
        except (OSError, InputError) as error:
            raise OSError(f"{explain(error)}; {self._rescue(scan, outcome)}") from error

    def _rescue(self, scan: BaseScan, outcome: Outcome) -> str:
        folder = None
        try:
            folder = Path(tempfile.mkdtemp(prefix="mrlr-"))
            replace(self, output=folder / self.output.name).write(scan, outcome, overwrite=False)
            return f"the result is in {folder} instead"
        except (OSError, InputError):
            if folder:
                shutil.rmtree(folder)
        if self.checkpoint.exists():
            return f"make room, and --resume goes on from {self.checkpoint}"
        return "the temporary folder has no room either"
