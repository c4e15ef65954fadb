"""The checkpoint of a run in pieces: a folder with its plan, its arrays and its tasks' receipts."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_folder, atomic_write
from mrlr_torch.io.disk import DiskArray
from mrlr_torch.io.errors import reading
from mrlr_torch.jobs.fingerprint import Fingerprint
from mrlr_torch.pieces.plan import Piece, Round, Span

FORMAT_VERSION = 1

_PLAN = "plan.json"


@dataclass(frozen=True)
class Workspace:
    """A task's receipt is written once its part of an array is on the disk. Until then that is junk."""

    folder: Path

    def create(
        self, made_for: Fingerprint, budget: float, rounds: list[Round], shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        """The folder appears with all these arrays, or not at all."""
        plan = {"format_version": FORMAT_VERSION, "fingerprint": made_for, "budget": budget, "rounds": rounds}
        with atomic_folder(self.folder) as draft:
            (draft / _PLAN).write_text(
                json.dumps(plan, default=lambda numbers: [numbers.start, numbers.stop])
            )
            for name, shape in shapes.items():
                DiskArray.create(draft / f"{name}.npy", shape)

    def plan(self) -> tuple[Fingerprint, float, list[Round]]:
        """The first three arguments of `create`."""

        def pieces(stored: list[Any]) -> list[Piece]:
            return [Piece(*(Span(*(range(*ends) for ends in span)) for span in piece)) for piece in stored]

        with reading(self.folder):
            plan = json.loads((self.folder / _PLAN).read_bytes())
            if (version := plan["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"its format version is {version}, newer than {FORMAT_VERSION}; upgrade mrlr-torch"
                )
            rounds = [
                Round(factor, pieces(own), pieces(pilots), memory)
                for factor, own, pilots, memory in plan["rounds"]
            ]
            return plan["fingerprint"], plan["budget"], rounds

    def array(self, name: str) -> DiskArray:
        return DiskArray.open(self.folder / f"{name}.npy")

    def store(self, name: str, values: Any) -> None:
        """Add an array that fits in memory."""
        array = DiskArray.create(self.folder / f"{name}.npy", tuple(values.shape))
        array[()] = values
        array.sync()

    def remove(self, name: str) -> None:
        (self.folder / f"{name}.npy").unlink(missing_ok=True)

    def receipt(self, task: str) -> Any:
        """None if the task is not finished."""
        path = self.folder / f"{task}.json"
        return json.loads(path.read_bytes()) if path.exists() else None

    def finish(self, task: str, receipt: Mapping[str, Any]) -> None:
        with atomic_write(self.folder / f"{task}.json", overwrite=True) as draft:
            draft.write_text(json.dumps(receipt))
