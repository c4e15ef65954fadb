"""The checks of `mrlr doctor` one by one, and those of the kernels in double precision."""

import platform
from functools import cache, partial

import torch

import mrlr_torch as mrlr
from mrlr_torch.cli.checks import BY_AXES, Check, Machine, all_checks

IN_DOUBLE = ("projector", "projector for any rays", "wavelets", "total variation", "warping", "fbp")


def machine() -> list[str]:
    found = Machine.found()
    if not found.gpus:
        raise RuntimeError("torch finds no GPU; --tiny takes the stand-in")
    versions = f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()}"
    return [f"mrlr-torch {mrlr.__version__}, {versions}", *found.lines()]


@cache
def checks(tiny: bool) -> dict[str, Check]:
    """Those on the first card. A tiny run leaves double precision to the tests."""
    gpu = torch.device("cuda", 0)
    found = [check for check in all_checks(Machine.found()) if check[0].startswith(f"{gpu} ")]
    for name in () if tiny else IN_DOUBLE:
        check = BY_AXES[name]
        found.append(
            (f"{gpu} kernel: {name}, 3D, float64", partial(check.error, gpu, torch.float64, 3), check.limit)
        )
    return {check[0].removeprefix(f"{gpu} "): check for check in found}


def names(tiny: bool) -> dict[str, float]:
    return {name: limit for name, (_, _, limit) in checks(tiny).items()}


def error(name: str, tiny: bool) -> float:
    return checks(tiny)[name][1]()
