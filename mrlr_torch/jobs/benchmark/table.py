"""The rows of a benchmark, their summary over the seeds, and the files that show them."""

import csv
import logging
import math
import re
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError
from mrlr_torch.jobs.batch.summary import safe_text
from mrlr_torch.reports import tables
from mrlr_torch.reports.curves import Curves, write_curves
from mrlr_torch.reports.figure import Column, write_figure
from mrlr_torch.store.atomic import atomic_write, check_output
from mrlr_torch.store.records import Record

log = logging.getLogger(__name__)

Row = dict[str, Any]

MEASURES = (
    "error",
    "PSNR",
    "SSIM",
    "HaarPSI",
    "displacement_error",
    "event_time_error",
    "seconds",
    "peak_bytes",
    "iterations",
)
"""The numbers in a row of a benchmark, of which the summary has the mean and the standard deviation."""

COLUMNS: Row = {
    "scan": "",
    "seed": None,
    "method": "",
    **dict.fromkeys(MEASURES, math.nan),
    "scored_on": "",
    "ran_as": "",
    "fallback": False,
    "weights": "",
    "tuned": False,
    "device": "",
    "warnings": "",
    "failure": "",
}
"""The cells of a row in their order, each with the value that means that it does not apply."""

SHOWN = {
    "error": ("error", 1, 4),
    "SSIM": ("SSIM", 1, 3),
    "displacement_error": ("displacement error, pixels", 1, 2),
    "event_time_error": ("event time error, views", 1, 1),
    "seconds": ("seconds", 1, 1),
    "peak_bytes": ("memory, MB", 1e6, 0),
}
"""The measures in a printed table, each with its heading, its unit and its decimals."""

RECORDS = ".rows"
"""The subfolder that keeps the finished rows, and marks a folder as a benchmark's."""

FILES = ("rows.csv", "summary.csv", "table.md", "table.tex", "errors.png")


class Table(Sequence[Row]):
    """The result of `benchmark`: a dict for each scan, seed and method. `pandas.DataFrame(table)` takes it.

    A row has these cells. A number that does not apply is NaN.

    - `scan`, `seed`, `method`: The labels, and the seed if the scan takes one.
    - `error`: The relative L2 error of the sequence, or of the views that it predicts, as `scored_on` says.
    - `PSNR`, `SSIM`, `HaarPSI`: The mean of each over the frames.
    - `displacement_error`: The root mean square error of the displacement in pixels, over the object.
    - `event_time_error`: The median error of the event times in views, over the pixels that change.
    - `seconds`, `peak_bytes`, `iterations`, `device`: The cost of the run, and where it ran.
    - `ran_as`, `fallback`: The built-in method that made the image, and whether another was given up for it.
    - `weights`, `tuned`: The weights, and whether they were chosen against the truth.
    - `warnings`, `failure`: What the method has warned of, and why it has no result.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        self._records = list(records)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: Any) -> Any:
        return self.rows[index]

    def __str__(self) -> str:
        return self.to_markdown()

    __repr__ = __str__

    @property
    def rows(self) -> list[Row]:
        """The rows as a list."""
        return [record["row"] for record in self._records]

    def summary(self) -> list[Row]:
        """Return a row for each scan and method, with each measure's mean and `_std` over the seeds.

        A measure that one of the seeds lacks is NaN, since a mean of the others would flatter the method.
        """
        summary = []
        for (scan, method), rows in _grouped(self.rows, "scan", "method").items():
            line = {"scan": scan, "method": method, "seeds": len(rows)}
            for name in MEASURES:
                values = np.array([row[name] for row in rows], float)
                line[name] = float(values.mean())
                spreads = len(rows) > 1 and np.isfinite(values).all()
                line[f"{name}_std"] = float(values.std(ddof=1)) if spreads else math.nan
            summary.append(line | {"note": _note(rows)})
        return summary

    def to_csv(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write all rows as CSV.

        Args:
            path: The file to write.
            overwrite: Whether to replace a file that exists.
        """
        _write_csv(Path(path), self.rows, overwrite)

    def to_markdown(self) -> str:
        """Return the summary as a Markdown table. The least error on each scan is bold."""
        return tables.markdown(self._cells())

    def to_latex(self) -> str:
        """Return the summary as a LaTeX `tabular`, which needs no package."""
        return tables.latex(self._cells())

    def write(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the tables and the figures into a folder.

        The tables are rows.csv, summary.csv, table.md and table.tex. The figures show the first seed of each
        scan: frames-SCAN.png its frames, and errors.png the error against the time and in each frame. The
        last needs matplotlib.

        Args:
            folder: The folder, which is made if need be.
            overwrite: Whether to replace files in it that are not from an earlier benchmark.
        """
        folder = Path(folder)
        check_folder(folder, [row["scan"] for row in self.rows], overwrite)
        rows, summary, markdown, latex, errors = (folder / name for name in FILES)
        _write_csv(rows, self.rows, overwrite=True)
        _write_csv(summary, self.summary(), overwrite=True)
        for path, text in (markdown, self.to_markdown()), (latex, self.to_latex()):
            with atomic_write(path, overwrite=True) as draft:
                draft.write_text(text + "\n", encoding="utf-8")

        figures = _figure_names(row["scan"] for row in self.rows)
        drawn = self._first_seeds()
        for scan, name in figures.items():
            if scan in drawn:
                _draw_frames(folder / name, drawn[scan])
            else:  # an earlier run's figure would pass for this one's
                (folder / name).unlink(missing_ok=True)
        errors.unlink(missing_ok=True)
        if not find_spec("matplotlib"):
            log.warning("%s is left out, since it needs matplotlib; run pip install matplotlib", errors)
        elif drawn:
            write_curves(errors, {scan: list(map(_curves, records)) for scan, records in drawn.items()})

    def _first_seeds(self) -> dict[str, list[Record]]:
        """Return the records of each scan's first seed that have a result."""
        first: dict[str, Any] = {}
        drawn: dict[str, list[Record]] = {}
        for record in self._records:
            row = record["row"]
            if first.setdefault(row["scan"], row["seed"]) == row["seed"] and not row["failure"]:
                drawn.setdefault(row["scan"], []).append(record)
        return drawn

    def _cells(self) -> list[list[tables.Cell]]:
        """Return the printed table, with its headings first. Columns that would be empty are left out."""
        summary = self.summary()
        measures = [name for name in SHOWN if any(not math.isnan(line[name]) for line in summary)]
        cells = [[tables.Cell(text) for text in ("scan", "method", *(SHOWN[m][0] for m in measures), "note")]]
        for lines in _grouped(summary, "scan").values():
            least = min((line["error"] for line in lines if not math.isnan(line["error"])), default=None)
            for line in lines:
                numbers = [
                    tables.Cell(_mean_and_spread(line, name), bold=name == "error" and line[name] == least)
                    for name in measures
                ]
                labels = tables.Cell(line["scan"]), tables.Cell(line["method"])
                cells.append([*labels, *numbers, tables.Cell(line["note"])])
        return cells if any(line["note"] for line in summary) else [line[:-1] for line in cells]


def check_folder(folder: Path, scans: Iterable[str], overwrite: bool) -> None:
    """Make a benchmark's folder, unless that would replace files of another origin."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in (*FILES, *_figure_names(scans).values()):
            check_output(folder / name, overwrite or (folder / RECORDS).is_dir())
        (folder / RECORDS).mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from error


def _figure_names(scans: Iterable[str]) -> dict[str, str]:
    """Return a file name for each scan's figure of frames. The names differ even where case is ignored."""
    names: dict[str, str] = {}
    for number, scan in enumerate(dict.fromkeys(scans), 1):
        stem = "frames-" + re.sub(r"[^\w=,+-]+", "-", scan)[:100]
        taken = f"{stem}.png".casefold() in map(str.casefold, names.values())
        names[scan] = f"{stem}.{number}.png" if taken else f"{stem}.png"
    return names


def _grouped(rows: Iterable[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _note(rows: list[Row]) -> str:
    """Say what a reader of the mean has to know, and for how many of the seeds it holds."""
    facts = []
    for row in rows:
        said = {
            "failed": row["failure"],
            f"fell back on {row['ran_as']}": row["fallback"],
            "warned": row["warnings"],
            "tuned": row["tuned"],
            "scored on unseen views": row["scored_on"] == "unseen views",
        }
        facts += [fact for fact, holds in said.items() if holds]
    counts = {fact: facts.count(fact) for fact in facts}
    return ", ".join(fact if n == len(rows) else f"{fact} ({n} of {len(rows)})" for fact, n in counts.items())


def _mean_and_spread(line: Row, name: str) -> str:
    _, unit, decimals = SHOWN[name]
    numbers = (line[name], line[f"{name}_std"])
    return " ± ".join(f"{number / unit:.{decimals}f}" for number in numbers if not math.isnan(number))


def _write_csv(path: Path, rows: list[Row], overwrite: bool) -> None:
    def cell(value: object) -> object:
        if isinstance(value, str):
            return safe_text(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    with atomic_write(path, overwrite) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([list(rows[0]), *(map(cell, row.values()) for row in rows)])


def _draw_frames(path: Path, records: list[Record]) -> None:
    columns = [Column(r["row"]["method"], f"error {r['row']['error']:.4f}", r["picture"]) for r in records]
    guide = min(records, key=lambda record: record["row"]["error"])["picture"]
    if (truth := records[0]["true_picture"]) is not None:
        guide = truth
        columns.append(Column("truth", "", truth))
    write_figure(path, columns, guide, overwrite=True)


def _curves(record: Record) -> Curves:
    seconds, errors = record["curve"].T
    return Curves(record["row"]["method"], seconds, errors, record["frame_errors"])
