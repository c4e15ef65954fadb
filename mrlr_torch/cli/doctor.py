"""`mrlr doctor` tells what this machine has, and whether each kernel and back end computes the right thing.

This module imports no other package by itself, so that it can say which one is missing.
"""

import platform
from collections.abc import Callable
from importlib import import_module, metadata

from mrlr_torch.errors import one_line
from mrlr_torch.version import __version__

REQUIRED = {
    "torch": "torch",
    "numpy": "numpy",
    "scipy": "scipy",
    "numba": "numba",
    "pywt": "PyWavelets",
    "ptwt": "ptwt",
    "h5py": "h5py",
    "tifffile": "tifffile",
    "PIL": "pillow",
    "olefile": "olefile",
    "tqdm": "tqdm",
}
"""The packages that every installation needs: the name that Python imports, and the one that pip installs."""


def doctor(benchmark: bool = False) -> int:
    """Print the packages, the devices, the back ends and a line for each check. Return 1 if any failed.

    With `benchmark`, a table of times follows for each GPU, or for the CPU if there is none.
    """
    print(f"mrlr-torch {__version__}, Python {platform.python_version()}\n\npackages")
    failures = sum(not _has_package(*names) for names in REQUIRED.items())
    try:
        from mrlr_torch.cli import checks, timing
    except ImportError as error:
        print(f"\nno check can run: {one_line(error)}")
        return 1

    machine = checks.Machine.found()
    print("\n".join(machine.lines()))
    print("\nchecks, as relative errors (the first run compiles the kernels)")
    failures += sum(not _report(*check) for check in checks.all_checks(machine))
    print(f"\n{failures} of the checks failed" if failures else "\nall checks passed")
    for device in (machine.gpus or [checks.CPU]) if benchmark else ():
        timing.print_times(device, machine.backends_on(device))
    return int(failures > 0)


def _has_package(module: str, distribution: str) -> bool:
    try:
        imported = import_module(module)
    except Exception as failure:  # one that was built for other versions can raise anything
        print(f"  FAILED  {distribution}: {one_line(failure)}; run pip install {distribution}")
        return False
    try:
        version = metadata.version(distribution)
    except metadata.PackageNotFoundError:  # it is on the path, but was not installed
        version = getattr(imported, "__version__", "")
    print(f"  ok      {distribution} {version}", flush=True)
    return True


def _report(name: str, measure: Callable[[], float], limit: float) -> bool:
    try:
        error = measure()
    except Exception as failure:  # a broken installation can raise anything, and the other checks still tell
        print(f"  FAILED  {name}: {one_line(failure)}", flush=True)
        return False
    passed = error <= limit
    print(f"  {'ok' if passed else 'FAILED':6}  {name:58} {error:8.1e}  (limit {limit:g})", flush=True)
    return passed
