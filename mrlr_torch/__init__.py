"""Reconstruct moving objects from very few X-ray views a frame.

Names are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrlr_torch.compat.names import MOVED, install_old_modules
from mrlr_torch.version import __version__ as __version__

install_old_modules()

if TYPE_CHECKING:
    from mrlr_torch import datasets as datasets
    from mrlr_torch import methods as methods
    from mrlr_torch import metrics as metrics
    from mrlr_torch import nn as nn
    from mrlr_torch import operators as operators
    from mrlr_torch import phantom as phantom
    from mrlr_torch import priors as priors
    from mrlr_torch import scan as scan
    from mrlr_torch import solvers as solvers
    from mrlr_torch.errors import DivergenceError as DivergenceError
    from mrlr_torch.errors import InputError as InputError
    from mrlr_torch.geometry import ConeBeam as ConeBeam
    from mrlr_torch.geometry import FanBeam as FanBeam
    from mrlr_torch.geometry import ParallelBeam as ParallelBeam
    from mrlr_torch.geometry import VectorBeam as VectorBeam
    from mrlr_torch.io.networks import load_network as load_network
    from mrlr_torch.io.networks import save_network as save_network
    from mrlr_torch.io.save import save as save
    from mrlr_torch.io.write.scans import save_scan as save_scan
    from mrlr_torch.jobs.batch import batch as batch
    from mrlr_torch.jobs.benchmark import benchmark as benchmark
    from mrlr_torch.jobs.compare import compare as compare
    from mrlr_torch.jobs.job import run_file as run_file
    from mrlr_torch.jobs.load import load as load
    from mrlr_torch.jobs.measure import measure as measure
    from mrlr_torch.jobs.run import load_with_config as load_with_config
    from mrlr_torch.jobs.run import run as run
    from mrlr_torch.methods import Method as Method
    from mrlr_torch.operators import CartesianMRI as CartesianMRI
    from mrlr_torch.operators import Projector as Projector
    from mrlr_torch.priors import FTVNNR as FTVNNR
    from mrlr_torch.priors import GLR as GLR
    from mrlr_torch.priors import LLR as LLR
    from mrlr_torch.priors import MRLR as MRLR
    from mrlr_torch.priors import TNN as TNN
    from mrlr_torch.priors import TV as TV
    from mrlr_torch.priors import Denoiser as Denoiser
    from mrlr_torch.priors import LPlusS as LPlusS
    from mrlr_torch.priors import Reweighted as Reweighted
    from mrlr_torch.priors import svt as svt
    from mrlr_torch.reports.page import report as report
    from mrlr_torch.scan import MRIScan as MRIScan
    from mrlr_torch.scan import OperatorScan as OperatorScan
    from mrlr_torch.scan import Scan as Scan
    from mrlr_torch.scan import ScanBatch as ScanBatch
    from mrlr_torch.solvers import Result as Result
    from mrlr_torch.solvers import reconstruct as reconstruct
    from mrlr_torch.solvers.fbp import fbp as fbp

_MODULES = ["datasets", "methods", "metrics", "nn", "operators", "phantom", "priors", "scan", "solvers"]
_NAMES = {
    "errors": ["DivergenceError", "InputError"],
    "geometry": ["ConeBeam", "FanBeam", "ParallelBeam", "VectorBeam"],
    "jobs.load": ["load"],
    "io.networks": ["load_network", "save_network"],
    "io.save": ["save"],
    "io.write.scans": ["save_scan"],
    "jobs.batch": ["batch"],
    "jobs.benchmark": ["benchmark"],
    "jobs.job": ["run_file"],
    "jobs.compare": ["compare"],
    "jobs.measure": ["measure"],
    "jobs.run": ["load_with_config", "run"],
    "methods": ["Method"],
    "solvers.fbp": ["fbp"],
    "operators": ["CartesianMRI", "Projector"],
    "priors": ["FTVNNR", "GLR", "LLR", "MRLR", "TNN", "TV", "Denoiser", "LPlusS", "Reweighted", "svt"],
    "reports.page": ["report"],
    "scan": ["MRIScan", "OperatorScan", "Scan", "ScanBatch"],
    "solvers": ["Result", "reconstruct"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES or name in MOVED:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
