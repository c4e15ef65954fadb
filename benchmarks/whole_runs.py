"""Parts of speed.py that time whole runs: the weight search, two commands at once, and compiling."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

from common import heading, in_turn, row, seconds
from quality import PHANTOMS, papers_phantom

import mrlr_torch as mrlr


def search(args: Namespace) -> None:
    scans = papers_phantom(args) or {name: mrlr.datasets.load(name) for name in PHANTOMS}
    heading("scan", "method", "automatic weights", "given", "ratio")
    for label, scan in scans.items():
        for name in "mrlr", "mrlr-tv":
            run = partial(mrlr.run, scan.to(args.device))
            methods = mrlr.Method(name=name), run(mrlr.Method(name=name)).method
            searching, given = in_turn(*(partial(run, method) for method in methods), rounds=3, warm=True)
            row(label, name, f"{searching:.1f} s", f"{given:.1f} s", f"{searching / given:.1f}×")


def _commands(args: Namespace, folder: str, count: int, **variables: str) -> None:
    """Start so many commands together, and wait until all have ended."""
    scan = Path(folder, "scan.npz")
    flags = f"--method mrlr-tv --weight 0.01 --overwrite --device {args.device}".split()
    command = [sys.executable, "-m", "mrlr_torch", "reconstruct", scan, *flags, "-o"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": os.environ | variables}
    started = [subprocess.Popen([*command, Path(folder, f"{n}.npy")], **quiet) for n in range(count)]
    if any([process.wait() for process in started]):  # noqa: C419 (all are waited for)
        raise RuntimeError(f"{command} has failed")


def commands(args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scan = papers_phantom(args).get("multi_turn") or mrlr.phantom.simulate(
            step_deg=8, window=23, stride=22
        )
        mrlr.save_scan(Path(folder, "scan.npz"), scan)
        run = partial(_commands, args, folder, NUMBA_CACHE_DIR=folder)
        first = seconds(partial(run, 1))
        alone, together = in_turn(partial(run, 1), partial(run, 2), rounds=3, warm=True)
    heading("one command", "two at once", "ratio", "compiling on a new install")
    row(f"{alone:.1f} s", f"{together:.1f} s", f"{together / alone:.1f}×", f"{first - alone:.0f} s")
