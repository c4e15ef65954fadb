"""The files of one reconstruction."""

import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrlr_torch.cli.prepare import device_of
from mrlr_torch.cli.settings import Settings
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import check_output
from mrlr_torch.io.memory import format_bytes
from mrlr_torch.io.write import check_format, write_result
from mrlr_torch.pipeline import Outcome
from mrlr_torch.scan import MRIScan, Scan


@dataclass(frozen=True)
class Destination:
    """Where the reconstruction of `source` with these settings goes."""

    source: Path
    settings: Settings
    output: Path

    @property
    def checkpoint(self) -> Path:
        return self.output.with_name(f"{self.output.name}.checkpoint")

    @property
    def files(self) -> list[Path]:
        """The output, and the motion field's file if the output cannot hold it."""
        beside = self.settings.method.name == "motion" and self.output.suffix.lower() not in (".h5", ".hdf5")
        return [self.output, *([self.output.with_suffix(".motion.npy")] if beside else [])]

    def check_names(self, overwrite: bool) -> None:
        check_format(self.output)
        for path in self.files:
            if path.resolve() == self.source.resolve():
                raise InputError(f"{path}: this is the input; choose another name for the output")
            check_output(path, overwrite)

    def check_space(self, scan: Scan | MRIScan) -> None:
        fields = len(scan.sequence_shape) if self.settings.method.name == "motion" else 1
        needed = fields * math.prod(scan.sequence_shape) * (8 if isinstance(scan, MRIScan) else 4)
        if needed > (free := shutil.disk_usage(self.output.resolve().parent).free):
            sizes = f"{format_bytes(needed)}, but its disk has {format_bytes(free)} free"
            raise InputError(f"{self.output}: the result takes {sizes}")

    def record(self, scan: Scan | MRIScan, outcome: Outcome) -> dict[str, Any]:
        """The settings with every choice filled in."""
        resolved = replace(self.settings, method=outcome.method).by_key()
        facts = {"device": str(device_of(scan)), "converged": outcome.converged}
        return {"input": str(self.source), **resolved, **facts}

    def write(self, scan: Scan | MRIScan, outcome: Outcome, overwrite: bool) -> None:
        extras = {} if outcome.motion is None else {"motion": outcome.motion.numpy(force=True)}
        write_result(
            self.output,
            outcome.image.numpy(force=True),
            pixel_size=scan.geometry.pixel_size if isinstance(scan, Scan) else 1.0,
            unit=scan.unit,
            settings=self.record(scan, outcome),
            history=outcome.history,
            extras=extras,
            overwrite=overwrite,
        )
        for path, motion in zip(self.files[1:], extras.values(), strict=False):
            write_result(path, motion, overwrite=overwrite)
