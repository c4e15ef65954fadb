"""One reconstruction from a file to a file, in the steps that the command and a batch both take."""

import math
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, explain
from mrlr_torch.io.atomic import check_output
from mrlr_torch.io.memory import format_bytes
from mrlr_torch.io.save import files_of, save
from mrlr_torch.io.write import check_format
from mrlr_torch.jobs.checkpoint import read_fingerprint
from mrlr_torch.jobs.fingerprint import Fingerprint, fingerprint
from mrlr_torch.jobs.migration import is_released
from mrlr_torch.jobs.prepare import place, read_frames
from mrlr_torch.jobs.resumable import Resumable
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.scan import BaseScan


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

    def read(self, earlier: Fingerprint | None = None) -> BaseScan:
        """The scan, read as for the run that left the checkpoint, or else the fingerprint `earlier`."""
        with suppress(InputError):  # resuming says what is wrong with it
            earlier = read_fingerprint(self.checkpoint) if self.checkpoint.exists() else earlier
        reading = self.settings.reading
        if not (earlier and is_released(earlier) and reading.corrections == "auto"):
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

    def prepare(self, scan: BaseScan) -> Resumable:
        """The run on its device, once the memory, the disk and any checkpoint are known to serve."""
        setup, method = self.settings.setup, self.settings.method
        scan = place(scan, [method], setup.device)
        fields = len(scan.sequence_shape) if self._gives_motion else 1
        needed = fields * math.prod(scan.sequence_shape) * scan.data.element_size()
        if needed > (free := shutil.disk_usage(self.output.resolve().parent).free):
            sizes = f"{format_bytes(needed)}, but its disk has {format_bytes(free)} free"
            raise InputError(f"{self.output}: the result takes {sizes}")
        return Resumable(scan, method, self.checkpoint, setup.checkpoint_every)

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
