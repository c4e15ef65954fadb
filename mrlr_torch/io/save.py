"""A reconstruction's files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mrlr_torch.io.write import check_format, write_result
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.store.atomic import check_output


def save(
    path: str | Path,
    scan: ScanInfo,
    outcome: Outcome,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write what `run` made of a scan, as `mrlr reconstruct` does. A file appears whole or not at all.

    Args:
        path: Ends in .npy, .tif, .zarr or .h5. The last also holds the settings, the history and any motion
            field; beside the others, that field goes to `NAME.motion.npy`.
        settings: More to record than the method's own, such as the input's name.
    """
    output, *beside = files_of(Path(path), outcome.motion is not None)
    check_format(output)
    for file in (output, *beside):
        check_output(file, overwrite)
    extras = {} if outcome.motion is None else {"motion": outcome.motion}
    write_result(
        output,
        outcome.image,
        pixel_size=scan.pixel_size,
        unit=scan.unit,
        settings=outcome.record(settings),
        history=outcome.history,
        extras=extras,
        notes=outcome.notes,
        overwrite=overwrite,
    )
    for file in beside:
        write_result(file, extras["motion"], overwrite=overwrite)


def files_of(output: Path, motion: bool) -> list[Path]:
    """The output, and the motion field's file if the output cannot hold it."""
    beside = motion and output.suffix.lower() not in (".h5", ".hdf5")
    return [output, *([output.with_suffix(".motion.npy")] if beside else [])]
