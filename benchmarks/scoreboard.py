"""Guard the accuracy: run the default, `motion` and `events` on the generated scans, against a table.

It exits with 1 if an error has grown by over 3% beyond what rounding alone does to it, if a method newly
falls back, warns or fails, or if a row is missing from the table. `--record` writes the table anew.
"""

import argparse
import csv
import logging
import math
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from time import perf_counter
from typing import Any

import torch

import mrlr_torch as mrlr
from mrlr_torch.datasets.generated import EXPERIMENTS
from mrlr_torch.datasets.naming import Name
from mrlr_torch.jobs.sources import loaded
from mrlr_torch.methods.outcome import Outcome
from mrlr_torch.reports.tables import Cell, markdown

ROOT = Path(__file__).resolve().parents[1]
TABLE = ROOT / "benchmarks" / "scoreboard.csv"

METHODS = {"default": "auto", "motion": "motion", "events": "events"}

MEASURES = ("error", "displacement_error", "event_time_error")

QUICK = ("discs-cross", "grains-static")
"""CI runs these."""

VOLUME_SIDES = {name: 24 for name, experiment in EXPERIMENTS.items() if experiment.ndim == 3} | {
    "inclusions-slip-3d": 32
}
"""Volumes are made smaller than by default, or they would take most of the time. Small balls need more."""

LOSS = 0.03
"""A measure may grow by this share, besides its spread."""

ROUNDING = 1e-5
"""Processors round a scene's line integrals differently by about this much, once they have become counts.
The noise is a thousand times as large. A repeat adds this much, and so takes other roundings throughout."""

REPEATS = 2
"""A recording makes each row this many times, to see its spread."""

RETRIALS = 2
"""A loss has to show in this many further repeats. Rounding can tip a decision that few repeats never tip."""

Line = dict[str, Any]
Board = dict[tuple[str, str], Line]
"""A line for each scan and method."""


def scan_of(name: str, seed: int, repeat: int) -> mrlr.Scan:
    scan = loaded(Name(name, seed, VOLUME_SIDES.get(name)))
    if not repeat:
        return scan
    jolt = torch.randn(scan.data_shape, generator=torch.Generator().manual_seed(repeat)).flatten(0, 1)
    same_for_copies = jolt[scan.acquisition_order()]
    return replace(scan, sinogram=scan.sinogram + ROUNDING * same_for_copies)


def with_reference_scans(method: str, scan: mrlr.datasets.DataSet) -> Outcome:
    """Run a method as a user would, with any reference scans that the experiment has."""
    return mrlr.run(scan, mrlr.Method(name=method, before=scan.before, after=scan.after))


def applies(scan: str, method: str) -> bool:
    """Only the default takes a single frame, and `events` takes no phases."""
    experiment = EXPERIMENTS[scan]
    return method == "default" or (experiment.frames > 1 and not (experiment.periodic and method == "events"))


def measure(
    scans: Sequence[str], seed: int, repeats: Sequence[int], folder: Path | None, workers: int
) -> Board:
    table = mrlr.benchmark(
        {name: partial(scan_of, name, seed) for name in scans},
        {label: partial(with_reference_scans, name) for label, name in METHODS.items()},
        {"device": "cpu"},
        seeds=repeats,
        folder=folder,
        workers=workers if workers > 1 else None,
    )
    groups = defaultdict(list)
    for row in table:
        if applies(row["scan"], row["method"]):
            groups[row["scan"], row["method"]].append(row)
    return {key: line_of(rows) for key, rows in groups.items()}


def line_of(repeats: Sequence[dict[str, Any]]) -> Line:
    """Return each measure's mean and its range as a share of that, and all that any repeat has said."""
    line: Line = {}
    for name in MEASURES:
        values = [row[name] for row in repeats if not math.isnan(row[name])] or [math.nan]
        mean = line[name] = fmean(values)
        line[f"{name}_spread"] = (
            round((max(values) - min(values)) / mean, 3) if 0 < mean < math.inf else math.nan
        )
    line["ran_as"] = {row["ran_as"] or f"a failure: {row['failure']}" for row in repeats}
    line["warnings"] = {kind(text) for row in repeats for text in row["warnings"].split(" | ") if text}
    return line


def kind(warning: str) -> str:
    """Return the first words of a warning without its numbers, which change from run to run."""
    return " ".join(re.findall(r"[^\W\d][^\W\d'-]*", warning)[:7])


def failures(line: Line) -> list[str]:
    return [text for text in line["ran_as"] if text.startswith("a failure")]


def losses(method: str, now: Line, then: Line | None) -> list[str]:
    """Say in which ways a row has become worse."""
    if failures(now):
        return failures(now)
    if then is None:
        return ["it is not in the table"]
    found = []
    others = now["ran_as"] - then["ran_as"]
    if fallbacks := others - {method}:
        found.append(f"it now runs as {min(fallbacks)}")
    for name in MEASURES:
        spread = 0 if math.isnan(then[f"{name}_spread"]) else then[f"{name}_spread"]
        words = name.replace("_", " ")
        if now[name] > then[name] * (1 + LOSS + spread):
            found.append(f"the {words} has grown from {then[name]:.4g} to {now[name]:.4g}")
        elif math.isnan(now[name]) and not math.isnan(then[name]) and then["ran_as"] == {method}:
            found.append(f"it has no {words} any more")
    return found + [f"it now warns: {text}" for text in sorted(now["warnings"] - then["warnings"])]


def retried(board: Board, earlier: Board, seed: int, workers: int) -> Board:
    """Return the board with each row that has lost replaced by a repeat that has not, if there is one."""
    board = dict(board)
    for repeat in range(1, RETRIALS + 1):
        lost = [key for key in board if key in earlier and losses(key[1], board[key], earlier[key])]
        if lost := [key for key in lost if not failures(board[key])]:
            again = measure(list(dict.fromkeys(scan for scan, _ in lost)), seed, [repeat], None, workers)
            board |= {key: again[key] for key in lost if not losses(key[1], again[key], earlier[key])}
    return board


def write(board: Board, path: Path) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, set):
            return "|".join(sorted(value))
        return "" if math.isnan(value) else f"{value:.4g}"

    with path.open("w", encoding="utf-8", newline="") as file:
        lines = csv.writer(file, lineterminator="\n")
        lines.writerow(["scan", "method", *next(iter(board.values()))])
        lines.writerows([*key, *map(cell, line.values())] for key, line in board.items())


def read(path: Path) -> Board:
    board = {}
    with path.open(encoding="utf-8", newline="") as file:
        for cells in csv.DictReader(file):
            key = cells.pop("scan"), cells.pop("method")
            said = {name: set(filter(None, cells.pop(name).split("|"))) for name in ("ran_as", "warnings")}
            board[key] = {name: float(text or "nan") for name, text in cells.items()} | said
    return board


def git(*words: object) -> bytes:
    return subprocess.run(["git", *map(str, words)], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def unpack(commit: str, folder: str) -> None:
    """Write a commit's files into a folder."""
    subprocess.run(["tar", "-x", "-C", folder], input=git("archive", commit), check=True)


def of_commit(commit: str, scans: Iterable[str], seed: int, workers: int) -> Board:
    """Return the board that another commit's code gives on this seed, with the spreads of our table."""
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        table = Path(folder, "fresh.csv")
        flags = f"--record --repeats 1 --seed {seed} --workers {workers} --table".split()
        command = [sys.executable, "benchmarks/scoreboard.py", *scans, *flags, table]
        subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, stdout=subprocess.DEVNULL
        )
        if not table.exists():
            raise SystemExit(f"the scoreboard of {commit} could not run these scans")
        board = read(table)
    for key, line in read(TABLE).items():
        if key in board:
            board[key] |= {name: value for name, value in line.items() if name.endswith("_spread")}
    return board


def report(board: Board, earlier: Board) -> int:
    """Print the board beside the earlier one, and return the number of rows that have become worse."""
    rows = [["scan", "method", "error", "change", "ran as", "displacement", "event time", "losses"]]
    ratios = []
    for (scan, method), now in board.items():
        then = earlier.get((scan, method))
        ratio = now["error"] / then["error"] if then else math.nan
        ratios += [] if math.isnan(ratio) else [ratio]
        error, *others = ("" if math.isnan(now[name]) else f"{now[name]:.4g}" for name in MEASURES)
        change = "" if math.isnan(ratio) else f"{ratio - 1:+.1%}"
        ran_as = ", ".join(sorted(now["ran_as"]))
        rows.append([scan, method, error, change, ran_as, *others, "; ".join(losses(method, now, then))])
    print(markdown([list(map(Cell, row)) for row in rows]))
    worse = sum(bool(row[-1]) for row in rows[1:])
    print(f"\n{worse} of {len(board)} rows have become worse.")
    if ratios:
        print(f"The errors are {geometric_mean(ratios):.3f} times the earlier ones, in the geometric mean.")
    if gains := sum(ratio < 1 - LOSS for ratio in ratios):
        print(f"{gains} have gained over {LOSS:.0%}; keep that with --record.")
    return worse


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", nargs="*", metavar="SCAN", help="generated data sets (default: all)")
    parser.add_argument("--quick", action="store_true", help=f"only {' and '.join(QUICK)}, as in CI")
    parser.add_argument("--record", action="store_true", help="write these scans' rows into the table")
    parser.add_argument("--repeats", type=int, default=REPEATS, help="of each row that is recorded")
    parser.add_argument("--seed", type=int, default=0, help="a fresh one is run by an earlier commit too")
    parser.add_argument("--against", metavar="COMMIT", help="that commit (default: the table's last)")
    parser.add_argument("--table", type=Path, default=TABLE, help="another table, recorded on this seed")
    parser.add_argument("--folder", type=Path, help="for the figures, and to go on after a stop")
    parser.add_argument("--workers", type=int, default=torch.get_num_threads(), help="(default: one a core)")
    args = parser.parse_args(words)
    scans = args.scans or list(QUICK if args.quick else EXPERIMENTS)
    if unknown := set(scans) - EXPERIMENTS.keys():
        parser.error(f"{unknown.pop()} is no generated data set")
    fresh = args.seed != 0 and args.table == TABLE
    if args.record and fresh:
        parser.error("the committed table is of seed 0; name another with --table")
    logging.basicConfig(handlers=[logging.NullHandler()])  # the board has the warnings and the failures

    began = perf_counter()
    repeats = range(args.repeats if args.record else 1)
    board = measure(scans, args.seed, repeats, args.folder, args.workers)
    print(f"{len(board)} rows in {(perf_counter() - began) / 60:.1f} minutes\n")
    if fresh or args.against:
        commit = args.against or git("log", "-1", "--format=%H", "--", TABLE).decode().strip()
        earlier = of_commit(commit, scans, args.seed, args.workers)
    else:
        earlier = read(args.table) if args.table.exists() else {}
    if not args.record:
        return int(report(retried(board, earlier, args.seed, args.workers), earlier) > 0)

    report(board, board | earlier)
    if any(map(failures, board.values())):
        raise SystemExit("a failure is never recorded")
    write({key: line for key, line in (earlier | board).items() if key[0] in EXPERIMENTS}, args.table)
    return 0


if __name__ == "__main__":
    sys.exit(main())
