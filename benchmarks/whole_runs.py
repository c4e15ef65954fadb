"""Parts of speed.py that time whole runs: the weight search, two commands at once, and compiling."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

from common import heading, in_turn, row, seconds

import mrlr_torch as mrlr


def search(args: Namespace) -> None:
    heading("scan", "method", "automatic weights", "given", "ratio")
    for label in "phantom-one-turn", "phantom-eight-turns":
        scan = mrlr.datasets.load(label, size=256).to(args.device)
        for name in "mrlr", "mrlr-tv":
            run = partial(mrlr.run, scan)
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
        mrlr.save_scan(Path(folder, "scan.npz"), mrlr.phantom.simulate(step_deg=8, window=23, stride=22))
        run = partial(_commands, args, folder, NUMBA_CACHE_DIR=folder)
        first = seconds(partial(run, 1))
        alone, together = in_turn(partial(run, 1), partial(run, 2), rounds=3, warm=True)
    heading("one command", "two at once", "ratio", "compiling on a new install")
    row(f"{alone:.1f} s", f"{together:.1f} s", f"{together / alone:.1f}×", f"{first - alone:.0f} s")
