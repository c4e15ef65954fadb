"""Reconstruct moving objects from very few X-ray views a frame.

Names are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mrlr_torch import metrics as metrics
    from mrlr_torch import nn as nn
    from mrlr_torch import operators as operators
    from mrlr_torch import phantom as phantom
    from mrlr_torch import priors as priors
    from mrlr_torch.errors import DivergenceError as DivergenceError
    from mrlr_torch.errors import InputError as InputError
    from mrlr_torch.filtered import fbp as fbp
    from mrlr_torch.geometry import ConeBeam as ConeBeam
    from mrlr_torch.geometry import FanBeam as FanBeam
    from mrlr_torch.geometry import ParallelBeam as ParallelBeam
    from mrlr_torch.io.load import load as load
    from mrlr_torch.methods import Method as Method
    from mrlr_torch.operators import CartesianMRI as CartesianMRI
    from mrlr_torch.operators import Projector as Projector
    from mrlr_torch.pipeline import run as run
    from mrlr_torch.priors import FTVNNR as FTVNNR
    from mrlr_torch.priors import GLR as GLR
    from mrlr_torch.priors import LLR as LLR
    from mrlr_torch.priors import MRLR as MRLR
    from mrlr_torch.priors import TV as TV
    from mrlr_torch.priors import Denoiser as Denoiser
    from mrlr_torch.priors import LPlusS as LPlusS
    from mrlr_torch.priors import svt as svt
    from mrlr_torch.reconstruction import reconstruct as reconstruct
    from mrlr_torch.scan import MRIScan as MRIScan
    from mrlr_torch.scan import Scan as Scan
    from mrlr_torch.solvers import Result as Result

_MODULES = ["metrics", "nn", "operators", "phantom", "priors"]
_NAMES = {
    "errors": ["DivergenceError", "InputError"],
    "filtered": ["fbp"],
    "geometry": ["ConeBeam", "FanBeam", "ParallelBeam"],
    "io.load": ["load"],
    "methods": ["Method"],
    "operators": ["CartesianMRI", "Projector"],
    "pipeline": ["run"],
    "priors": ["FTVNNR", "GLR", "LLR", "MRLR", "TV", "Denoiser", "LPlusS", "svt"],
    "reconstruction": ["reconstruct"],
    "scan": ["MRIScan", "Scan"],
    "solvers": ["Result"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
