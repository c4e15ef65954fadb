"""Save a reconstruction's files."""

from collections.abc import Iterable, Mapping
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
        path: It ends in .npy, .tif, .zarr or .h5. The last also holds the settings, the history and further
            arrays, such as the motion. Beside the others, each goes to `NAME.motion.npy` or the like.
        settings: More to record than the method's own, such as the input's name.
    """
    extras = arrays_of(scan, outcome)
    output, *beside = files_of(Path(path), extras)
    check_format(output)
    for file in (output, *beside):
        check_output(file, overwrite)
    # Without its seconds, the same run writes the same file.
    repeatable = {name: values for name, values in outcome.history.items() if name != "seconds"}
    write_result(
        output,
        outcome.image,
        pixel_size=scan.pixel_size,
        unit=scan.unit,
        settings=outcome.record(settings),
        history=repeatable,
        extras=extras,
        notes=outcome.notes,
        overwrite=overwrite,
    )
    for file in beside:
        write_result(file, extras[file.suffixes[-2][1:]], overwrite=overwrite)


def arrays_of(scan: ScanInfo, outcome: Outcome) -> dict[str, Any]:
    """Return those that a result has besides its frames."""
    return outcome.fields() | ({} if (times := scan.frame_times()) is None else {"time": times})


def files_of(output: Path, extras: Iterable[str]) -> list[Path]:
    """Return the output, and a file for each of these further arrays that it cannot hold."""
    suffix = output.suffix.lower()
    beside = (
        [] if suffix in (".h5", ".hdf5") else [name for name in extras if name != "time" or suffix == ".npy"]
    )
    return [output, *(output.with_suffix(f".{name}.npy") for name in beside)]
